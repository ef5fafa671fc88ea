import type { Consumer, ConsumerSpec } from '../../core/adapter/contract.js';
import { ClientError, goingAway, overLimit } from '../client-error.js';
import type { ClientReceiver } from './client.js';
import { ClientSubscription } from './subscription.js';

type Kind = 'subscription' | 'inbox' | 'control';

interface Entry {
  readonly kind: Kind;
  consumer?: Consumer;
  opened: boolean;
  closed?: Promise<void>;
}

/** A patchbus client keeps its own inbox open, and up to 16 idle ones. */
const MAX_INBOXES = 64;

/** The consumers of one client. Each counts against its limit until it has been closed on the broker. */
export class Consumers {
  readonly #limit: number;
  readonly #entries = new Map<ClientReceiver, Entry>();
  readonly #counts: Record<Kind, number> = { subscription: 0, inbox: 0, control: 0 };

  constructor(limit: number) {
    this.#limit = limit;
  }

  get subscriptions(): number {
    return this.#counts.subscription;
  }

  /** Whether the client holds a delivery that it has not settled. */
  get hasUnacked(): boolean {
    return this.#subscriptions().some((subscription) => subscription.unacked > 0);
  }

  async open(
    role: ConsumerSpec['role'],
    receiver: ClientReceiver,
    create: () => Consumer | Promise<Consumer>,
  ): Promise<Consumer> {
    const kind = role === 'inbox' || role === 'control' ? role : 'subscription';
    if (kind === 'inbox' && this.#counts.inbox >= MAX_INBOXES) {
      const text = `A client may use at most ${MAX_INBOXES} "replyTo" channels at once. Use fewer.`;
      throw new ClientError('OVERFLOW', text);
    }
    if (kind !== 'inbox' && this.#counts[kind] >= this.#limit) {
      throw overLimit('subscriptions and responders of one client', 'maxSubscriptions', this.#limit);
    }
    const entry: Entry = { kind, opened: false };
    this.#entries.set(receiver, entry);
    this.#counts[kind]++;
    try {
      const created = create();
      // A subscription delivers while it opens, so it must be closable from the start.
      const consumer = created instanceof ClientSubscription ? created : await created;
      entry.consumer = consumer;
      if (entry.closed) await consumer.close();
      else if (consumer instanceof ClientSubscription) await consumer.open();
      if (entry.closed) throw goingAway();
      entry.opened = true;
      return { stop: (drain) => consumer.stop(drain), close: () => this.#close(receiver) };
    } catch (error) {
      const interrupted = entry.closed !== undefined;
      await this.#close(receiver);
      throw interrupted ? new ClientError('CONNECTION', 'The consumer was lost as it started.') : error;
    }
  }

  /** Closes a consumer and tells its receiver. If it is still opening, `open` rejects instead. */
  drop(receiver: ClientReceiver, error: ClientError): void {
    const entry = this.#entries.get(receiver);
    if (!entry || entry.closed) return;
    void this.#close(receiver);
    if (entry.opened) receiver.lost(error);
  }

  /** Stops the subscriptions and responders. Replies and cancellations still flow. */
  async stop(): Promise<void> {
    await Promise.all(this.#subscriptions().map((subscription) => subscription.stop(false)));
  }

  async close(): Promise<void> {
    await Promise.all([...this.#entries.keys()].map((receiver) => this.#close(receiver)));
  }

  async #close(receiver: ClientReceiver): Promise<void> {
    const entry = this.#entries.get(receiver);
    if (!entry) return;
    entry.closed ??= (async () => {
      await entry.consumer?.close();
      this.#entries.delete(receiver);
      this.#counts[entry.kind]--;
    })();
    await entry.closed;
  }

  #subscriptions(): ClientSubscription[] {
    return [...this.#entries.values()]
      .map(({ consumer }) => consumer)
      .filter((one) => one instanceof ClientSubscription);
  }
}
