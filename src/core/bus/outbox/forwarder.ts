import type { OutgoingPacket } from '../../adapter/contract.js';
import { Mutex } from '../../async/mutex.js';
import { abortable, Condition, sleep } from '../../async/waiting.js';
import { codeOf, hasCode, MessagingError, wrapError } from '../../errors/messaging-error.js';
import { quote, reasonOf } from '../../errors/text.js';
import type { BusContext } from '../context.js';
import { isRejectedByDisconnect, PUBLISH_TIMEOUT } from '../publish/send-queue.js';
import { OutboxBatchWriter } from './batch-writer.js';
import { checkedEntry } from './entries.js';
import type { Outbox, OutboxEntry, OutboxMessage } from './store.js';

/** How much of the outbox may be in memory, on its way to the broker. */
const MAX_IN_FLIGHT = 1000;
const MAX_IN_FLIGHT_BYTES = 16 * 1024 * 1024;
/** A refusal that may be transient, such as a full queue or a broker short of replicas, gets this many attempts. */
const REFUSAL_ATTEMPTS = 5;

const inUse = new WeakSet<Outbox>();

/** Closes the outbox of a bus that was never made, since its caller may have kept no handle on it. It never rejects. */
export async function closeUnusedOutbox(outbox: Outbox | undefined): Promise<void> {
  if (outbox && !inUse.has(outbox)) await (async () => outbox.close?.())().catch(() => {});
}

/** Store and forward: takes a bus's publishes into its outbox, and sends the outbox's messages to the broker. */
export class OutboxForwarder {
  readonly #context: BusContext;
  readonly #outbox: Outbox;
  readonly #writer: OutboxBatchWriter;
  readonly #window: number;
  readonly #stopping = new AbortController();
  readonly #workToDo = new Condition(() => this.#mayRead() || this.#mayRewind() || this.#confirmed.length > 0);
  readonly #caughtUp = new Condition(
    () => !this.#online || (!this.#unread && this.#inFlight === 0 && !this.#pass.signal.aborted),
  );
  readonly #running: Promise<void>;
  /** Positions that the broker has and the outbox has yet to remove. */
  #confirmed: string[] = [];
  /** An outbox gets one call at a time. */
  readonly #mutex = new Mutex();
  /**
   * One pass through the outbox. A failure that is not the message's fault aborts it, and the next pass begins at the
   * oldest entry. Retrying each message by itself would reorder them.
   */
  #pass = new AbortController();
  #failedPasses = 0;
  #cursor: string | undefined;
  #unread = true;
  #online = false;
  #inFlight = 0;
  #inFlightBytes = 0;

  constructor(context: BusContext, outbox: Outbox) {
    if (inUse.has(outbox))
      throw new MessagingError('INVALID_OPTION', 'This outbox serves another bus. Give each its own.');
    inUse.add(outbox);
    this.#context = context;
    this.#outbox = outbox;
    // Half at most, so that a backlog leaves room for requests, replies and dead letters.
    this.#window = Math.min(MAX_IN_FLIGHT, Math.ceil(context.maxPending / 2));
    this.#writer = new OutboxBatchWriter(
      (messages) =>
        this.#mutex.run(async () => {
          await outbox.append(messages);
          this.#unread = true;
          this.#workToDo.check();
        }),
      context.maxPending,
    );
    context.connection.changes.add(({ state }) => {
      this.#online = state === 'connected';
      this.#notify();
    });
    this.#running = this.#run();
  }

  /** Publishes that the outbox does not have yet. */
  get pending(): number {
    return this.#writer.pending;
  }

  /** Resolves when the outbox has the packet. */
  send(packet: OutgoingPacket, timeout = PUBLISH_TIMEOUT, signal?: AbortSignal): Promise<void> {
    return this.#writer.write(packet, timeout, signal);
  }

  /** Resolves when all is stored and, unless the broker is unreachable, sent. */
  async drained(): Promise<void> {
    await this.#writer.idle.wait();
    await this.#caughtUp.wait();
  }

  /** What has not been confirmed stays in the outbox. It never rejects. */
  async close(reason: MessagingError): Promise<void> {
    this.#writer.close(reason);
    this.#stopping.abort(reason);
    this.#pass.abort(reason);
    await Promise.all([this.#running, this.#writer.idle.wait()]);
    await this.#removeConfirmed().catch((cause) =>
      this.#report('Could not remove sent messages from the outbox', cause),
    );
    await this.#mutex
      .run(async () => this.#outbox.close?.())
      .catch((cause) => this.#report('Could not close the outbox', cause));
    inUse.delete(this.#outbox);
  }

  #notify(): void {
    this.#workToDo.check();
    this.#caughtUp.check();
  }

  #mayRewind(): boolean {
    return this.#pass.signal.aborted && this.#inFlight === 0 && this.#confirmed.length === 0;
  }

  #mayRead(): boolean {
    if (this.#pass.signal.aborted) return false;
    return (
      this.#online && this.#unread && this.#inFlight <= this.#window / 2 && this.#inFlightBytes < MAX_IN_FLIGHT_BYTES
    );
  }

  async #run(): Promise<void> {
    const { signal } = this.#stopping;
    for (let failures = 0; !signal.aborted; ) {
      try {
        await abortable(this.#workToDo.wait(), signal);
        await this.#removeConfirmed();
        if (this.#mayRewind()) await this.#rewind();
        if (this.#mayRead()) await this.#mutex.run(() => this.#sendMore());
        failures = 0;
      } catch (cause) {
        if (signal.aborted) return;
        if (++failures === 1) this.#report('Could not read from the outbox', cause, 'Retrying');
        await sleep(this.#context.connection.backoff.jittered(failures), signal);
      }
    }
  }

  async #rewind(): Promise<void> {
    const { connection, reporter } = this.#context;
    const { signal } = this.#stopping;
    if (signal.aborted) return;
    const text = `${reasonOf(this.#pass.signal.reason)}. The outbox keeps the message, and will send it again.`;
    reporter.log(++this.#failedPasses === 1 ? 'warn' : 'debug', text);
    await sleep(connection.backoff.jittered(this.#failedPasses), signal);
    if (signal.aborted) return;
    this.#cursor = undefined;
    this.#unread = true;
    this.#pass = new AbortController();
  }

  async #removeConfirmed(): Promise<void> {
    const positions = this.#confirmed.slice();
    if (positions.length === 0) return;
    await this.#mutex.run(() => this.#outbox.remove(positions));
    this.#confirmed = this.#confirmed.slice(positions.length);
  }

  async #sendMore(): Promise<void> {
    const entries = (await this.#outbox.read(this.#window - this.#inFlight, this.#cursor)).map(checkedEntry);
    this.#unread = entries.length > 0;
    for (const entry of entries) {
      this.#cursor = entry.position;
      void this.#forward(entry);
    }
    this.#notify();
  }

  async #forward({ position, message }: OutboxEntry): Promise<void> {
    this.#inFlight++;
    this.#inFlightBytes += message.body.length;
    try {
      await this.#transmit(message);
      this.#confirmed.push(position);
      this.#failedPasses = 0;
    } catch (failure) {
      if (hasCode(failure, 'CLOSED', 'CONNECTION', 'TIMEOUT')) this.#pass.abort(failure);
      else if (!this.#pass.signal.aborted) await this.#setAside(position, message, failure);
    }
    this.#inFlight--;
    this.#inFlightBytes -= message.body.length;
    this.#notify();
  }

  async #transmit(message: OutboxMessage): Promise<void> {
    const { connection, channels } = this.#context;
    const { signal } = this.#pass;
    const { expiresAt, retain } = message;
    for (let attempt = 1; ; attempt++) {
      const ttl = expiresAt === undefined ? undefined : expiresAt - Date.now();
      if (ttl !== undefined && ttl < 1) return;
      // Checked again: it may have been stored before the first connection, or for another broker.
      connection.requireForPublish({ retain, ttl });
      const packet = { ...message, kind: 'event', channel: channels.channel(message.channel), ttl } as const;
      try {
        return await this.#context.sendPacket(packet, { signal, unbounded: true });
      } catch (error) {
        // The send queue times the ttl on a finer clock, which may be a millisecond ahead.
        if (hasCode(error, 'TIMEOUT') && expiresAt !== undefined && expiresAt - Date.now() <= 1) return;
        const transient =
          hasCode(error, 'REJECTED', 'OVERFLOW') && !isRejectedByDisconnect(error) && attempt < REFUSAL_ATTEMPTS;
        if (signal.aborted || !transient) throw error;
        await sleep(connection.backoff.jittered(attempt), signal);
      }
    }
  }

  async #setAside(position: string, { channel }: OutboxMessage, cause: unknown): Promise<void> {
    try {
      await this.#mutex.run(() => this.#outbox.setAside(position, `${codeOf(cause)}: ${reasonOf(cause)}`));
      this.#report(`The message for ${quote(channel)} was refused, and is set aside in the outbox`, cause);
    } catch (failure) {
      const what = `Could not set aside a refused message for ${quote(channel)}`;
      this.#report(what, failure, 'The next bus on this outbox will try it again');
    }
  }

  #report(what: string, cause: unknown, outcome?: string): void {
    this.#context.reporter.report(wrapError(what, cause, codeOf(cause), outcome));
  }
}
