import type { Packet } from '../../../core/adapter/contract.js';
import type { Refusal } from '../../refusal.js';
import type { Session } from '../../session/session.js';
import { openTap, type Tap } from '../../session/taps.js';
import { type Audience, addressed, shownTo } from './audience.js';
import type { Line } from './line.js';
import { type Content, decode, encode } from './payloads.js';

interface Subscription {
  readonly id: number;
  readonly tap: Promise<Tap>;
  closed?: boolean;
}

/** One WAMP client's publishes and subscriptions. Its calls reject with a `Refusal`. */
export class Topics {
  readonly #line: Line;
  readonly #session: Session;
  /** The session's `maxSubscriptions` bounds it: one that is refused leaves at once. */
  readonly #byUri = new Map<string, Subscription>();
  #latestId = 0;

  constructor(line: Line, session: Session) {
    this.#line = line;
    this.#session = session;
  }

  async publish(channel: string, content: Content, audience: Audience): Promise<void> {
    const packet = encode(this.#line.gate.extension.codecs, channel, addressed(content, audience));
    await this.#session.send({ ...packet, kind: 'event', confirm: this.#session.capabilities.confirms });
  }

  /** A second subscription to one URI is the first again. `confirm` is called before any event is shown. */
  async subscribe(
    uri: string,
    channel: string,
    show: (content: Content, id: number) => void,
    confirm?: (id: number) => void,
  ): Promise<void> {
    const subscription = this.#byUri.get(uri) ?? this.#open(uri, channel, show);
    const tap = await subscription.tap;
    confirm?.(subscription.id);
    tap.start();
  }

  uriOf(id: number): string | undefined {
    for (const [uri, subscription] of this.#byUri) if (subscription.id === id) return uri;
    return undefined;
  }

  async unsubscribe(uri: string): Promise<void> {
    const subscription = this.#byUri.get(uri);
    if (!subscription) return;
    this.#byUri.delete(uri);
    subscription.closed = true;
    await (await subscription.tap).close();
  }

  #open(uri: string, pattern: string, show: (content: Content, id: number) => void): Subscription {
    const id = ++this.#latestId;
    const tap = openTap(
      this.#session,
      { role: 'subscriber', pattern },
      {
        deliver: ({ packet, settlement }) => {
          if (!subscription.closed) this.#deliver(packet, (content) => show(content, id));
          settlement?.ack();
        },
        lost: () => this.#line.lost(),
      },
    );
    const subscription: Subscription = { id, tap };
    this.#byUri.set(uri, subscription);
    tap.catch(() => this.#byUri.delete(uri));
    return subscription;
  }

  #deliver(packet: Packet, show: (content: Content) => void): void {
    const line = this.#line;
    try {
      const content = shownTo(line.wampSession, decode(line.gate.extension.codecs, packet));
      if (content) show(content);
    } catch (refusal) {
      line.notify(refusal as Refusal);
    }
  }
}
