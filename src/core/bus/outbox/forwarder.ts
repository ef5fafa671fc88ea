import type { OutgoingPacket } from '../../adapter/contract.js';
import { abortable, Condition, settlesWithin, sleep } from '../../async/waiting.js';
import { MessagingError } from '../../errors/messaging-error.js';
import type { BusContext } from '../context.js';
import { PUBLISH_TIMEOUT } from '../publish/send-queue.js';
import { OutboxBatchWriter } from './batch-writer.js';
import { HeldChannels } from './held-channels.js';
import { Retrier } from './retrier.js';
import { OutboxSender } from './sender.js';
import { SerialStore, type StoredEntry } from './serial-store.js';
import type { Outbox } from './store.js';

/** How much of the outbox may be in memory, on its way to the broker. */
const MAX_IN_FLIGHT = 1000;
const MAX_IN_FLIGHT_BYTES = 16 * 1024 * 1024;
/**
 * On each connection, a channel's second message waits for the answer to its first, so that a refusal finds no later
 * ones under way. That costs a round trip for each channel, so it is done only for this many.
 */
const MAX_CAUTIOUS_STARTS = 64;
/** Other channels wait meanwhile too. */
const MAX_CAUTIOUS_WAIT = 250;

const inUse = new WeakSet<Outbox>();

/** Closes the outbox of a bus that was never made, since its caller may have kept no handle on it. It never rejects. */
export async function closeUnusedOutbox(outbox: Outbox | undefined): Promise<void> {
  // The caller gets the error that made `connect` fail, which matters more.
  if (outbox && !inUse.has(outbox)) await (async () => outbox.close?.())().catch(() => {});
}

/**
 * Store and forward: takes a bus's publishes into its outbox, and reads through the outbox once to send them. It passes
 * over the messages of held channels, which the retrier sends.
 */
export class OutboxForwarder {
  readonly #context: BusContext;
  readonly #outbox: Outbox;
  readonly #store: SerialStore;
  readonly #writer: OutboxBatchWriter;
  readonly #held: HeldChannels;
  readonly #sender: OutboxSender;
  readonly #retrier: Retrier;
  readonly #window: number;
  readonly #stopping = new AbortController();
  readonly #workToDo = new Condition(() => this.#mayRead() || this.#maySend() || this.#store.hasFinished);
  readonly #caughtUp = new Condition(
    () => !this.#online || ((this.#held.full || !this.#unread) && this.#page.length + this.#ownSends === 0),
  );
  readonly #running: Promise<unknown>;
  readonly #unwatch: (() => void) | undefined;
  /** The channels that have been sent on since the connection began, and whether the broker has answered. */
  readonly #started = new Map<string, boolean>();
  /** Entries that are read and not yet sent, newest first. */
  #page: StoredEntry[] = [];
  #cursor: string | undefined;
  #unread = true;
  /** Counts the additions to the outbox, so that one that comes during a read is not missed. */
  #additions = 0;
  /** Messages stored by this bus, less those read. Below zero, some are an earlier bus's. */
  #ownBacklog = 0;
  #ownSends = 0;
  #online = false;

  constructor(context: BusContext, outbox: Outbox) {
    if (inUse.has(outbox))
      throw new MessagingError('INVALID_OPTION', 'This outbox serves another bus. Give each its own.');
    const { connection, reporter, maxPending } = context;
    this.#unwatch = outbox.watch?.(() => this.#added(Number.POSITIVE_INFINITY));
    inUse.add(outbox);
    this.#context = context;
    this.#outbox = outbox;
    // Half at most, so that a backlog leaves room for requests, replies and dead letters.
    this.#window = Math.min(MAX_IN_FLIGHT, Math.ceil(maxPending / 2));
    this.#store = new SerialStore(outbox, reporter);
    this.#held = new HeldChannels(reporter, connection.backoff);
    this.#sender = new OutboxSender(context, this.#store, this.#held, () => this.#notify());
    this.#writer = new OutboxBatchWriter(
      (messages) => this.#store.append(messages).then(() => this.#added(messages.length)),
      maxPending,
    );
    this.#retrier = new Retrier({
      store: this.#store,
      held: this.#held,
      sender: this.#sender,
      maxPage: Math.ceil(this.#window / 2),
      signal: this.#stopping.signal,
      isOnline: () => this.#online,
      onRound: () => this.#notify(),
    });
    connection.changes.add(({ state }) => {
      this.#online = state === 'connected';
      for (const [channel, answered] of this.#started) if (answered) this.#started.delete(channel);
      this.#notify();
    });
    this.#running = Promise.all([this.#run(), this.#retrier.run()]);
  }

  /** Publishes that the outbox does not have yet. */
  get pending(): number {
    return this.#writer.pending;
  }

  /** Resolves when the outbox has the packet. */
  send(packet: OutgoingPacket, timeout = PUBLISH_TIMEOUT, signal?: AbortSignal): Promise<void> {
    return this.#writer.write(packet, timeout, signal);
  }

  /** Resolves when all is stored and, unless the broker is unreachable or refuses it, sent. */
  async drained(): Promise<void> {
    await this.#writer.idle.wait();
    await this.#caughtUp.wait();
    await this.#retrier.drained();
  }

  /** What has not been confirmed stays in the outbox. It never rejects. */
  async close(reason: MessagingError): Promise<void> {
    this.#writer.close(reason);
    this.#stopping.abort(reason);
    this.#sender.close(reason);
    this.#unwatch?.();
    await Promise.all([this.#running, this.#writer.idle.wait()]);
    await this.#store.close();
    inUse.delete(this.#outbox);
  }

  #added(count: number): void {
    this.#additions++;
    this.#ownBacklog += count;
    this.#unread = true;
    this.#notify();
  }

  #notify(): void {
    this.#workToDo.check();
    this.#caughtUp.check();
    this.#retrier.notify();
  }

  #mayRead(): boolean {
    if (!this.#online || !this.#unread || this.#page.length > 0 || this.#held.full) return false;
    return this.#sender.inFlight <= this.#window / 2 && this.#sender.inFlightBytes < MAX_IN_FLIGHT_BYTES;
  }

  #maySend(): boolean {
    const next = this.#page.at(-1);
    return next !== undefined && this.#started.get(next.message.channel) !== false;
  }

  async #run(): Promise<void> {
    const { signal } = this.#stopping;
    for (let failures = 0; ; ) {
      await abortable(this.#workToDo.wait(), signal).catch(() => {});
      if (signal.aborted) return;
      while (this.#maySend()) this.#forward(this.#page.pop() as StoredEntry);
      this.#notify();
      if (await (this.#mayRead() ? this.#read() : this.#store.removeFinished())) failures = 0;
      else await sleep(this.#context.connection.backoff.jittered(++failures), signal);
    }
  }

  /** Resolves to false if the store failed. */
  async #read(): Promise<boolean> {
    const additions = this.#additions;
    const entries = await this.#store.read(this.#window - this.#sender.inFlight, this.#cursor);
    if (!entries) return false;
    this.#unread = entries.length > 0 || additions !== this.#additions;
    this.#cursor = entries.at(-1)?.position ?? this.#cursor;
    this.#page = entries.reverse();
    this.#ownBacklog -= entries.length;
    if (this.#ownBacklog < 0) {
      this.#ownBacklog = Number.POSITIVE_INFINITY;
      // The store does not record what was under way, so these cannot be counted.
      const text = 'The outbox is sending messages that an earlier bus left in it.';
      this.#context.reporter.warn(`${text} If that one crashed, some may arrive twice: receivers can set "dedupe".`);
    }
    this.#notify();
    return true;
  }

  #forward(entry: StoredEntry): void {
    const { channel } = entry.message;
    const held = this.#held.get(channel);
    if (held) {
      held.waiting++;
      return;
    }
    const first = this.#started.size < MAX_CAUTIOUS_STARTS && !this.#started.has(channel);
    if (first) this.#started.set(channel, false);
    this.#ownSends++;
    const sent = this.#sender.send(entry).then(() => {
      this.#ownSends--;
      this.#notify();
    });
    if (!first) return;
    void settlesWithin(sent, MAX_CAUTIOUS_WAIT).then(() => {
      this.#started.set(channel, true);
      this.#notify();
    });
  }
}
