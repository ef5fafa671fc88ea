import type { Connection, OutgoingPacket } from '../../adapter/contract.js';
import type { Timer, TimerHeap } from '../../async/timer-heap.js';
import { Condition, onAbort } from '../../async/waiting.js';
import { hasCode, MessagingError, wrapError } from '../../errors/messaging-error.js';
import { quote } from '../../errors/text.js';
import type { ReconnectingConnection } from '../connection/reconnecting-connection.js';

export const PUBLISH_TIMEOUT = 30_000;
/** As a timeout, for a caller that bounds its own packets and must not give up on one: `maxPending` does not apply. */
export const UNBOUNDED = Number.POSITIVE_INFINITY;
/**
 * Poison-message detection: some brokers refuse a message by closing the connection. After this many disconnects with
 * the same packet oldest, that packet is sent alone, on a connection that has first stayed up for `ISOLATION_DELAY_MS`.
 * It is rejected once three such connections have ended within `DISCONNECT_WINDOW_MS` of sending it.
 */
const ISOLATE_AFTER_DISCONNECTS = 2;
const REJECT_AFTER_DISCONNECTS = ISOLATE_AFTER_DISCONNECTS + 3;
const ISOLATION_DELAY_MS = 500;
const DISCONNECT_WINDOW_MS = 2000;

/** Whether this is the error for a packet that the broker refuses by closing the connection. */
export function isRejectedByDisconnect(error: unknown): boolean {
  return hasCode(error, 'REJECTED') && hasCode(error.cause, 'CONNECTION');
}

/** A packet on its way to the broker. */
export class PendingSend {
  /** Whether it was passed to a connection, and so may have arrived. */
  sent = false;
  settled = false;
  /** How many connections were lost while it was the oldest unconfirmed. */
  disconnects = 0;
  previous: PendingSend | undefined;
  next: PendingSend | undefined;
  timer: Timer | undefined;
  removeListener: (() => void) | undefined;
  readonly packet: OutgoingPacket;
  readonly queuedAt: number;
  readonly resolve: () => void;
  readonly reject: (reason: unknown) => void;

  constructor(packet: OutgoingPacket, resolve: () => void, reject: (reason: unknown) => void) {
    this.packet = packet;
    this.queuedAt = packet.ttl === undefined ? 0 : performance.now();
    this.resolve = resolve;
    this.reject = reject;
  }
}

/**
 * Hands packets to the connection in order, within its window, and keeps each until it is confirmed. They form one
 * linked list, sent ones first, so that any of them can leave it at once and a reconnection only rewinds a cursor.
 */
export class SendQueue {
  /** Packets not yet confirmed, sent or not. */
  pending = 0;
  readonly empty = new Condition(() => this.pending === 0);
  readonly #connection: ReconnectingConnection;
  readonly #timers: TimerHeap;
  readonly #maxPending: number;
  #first: PendingSend | undefined;
  #last: PendingSend | undefined;
  #firstUnsent: PendingSend | undefined;
  #current: Connection | undefined;
  #inFlight = 0;
  #resumedAt = 0;
  #isolationTimer: ReturnType<typeof setTimeout> | undefined;
  #closed: MessagingError | undefined;

  constructor(connection: ReconnectingConnection, timers: TimerHeap, maxPending: number) {
    this.#timers = timers;
    this.#connection = connection;
    this.#maxPending = maxPending;
    connection.listeners.add({ attach: async () => {}, detach: (error) => this.#suspend(error) });
    connection.changes.add((change) => {
      if (change.state !== 'connected') return;
      const resume = (): void => {
        this.#current = change.connection;
        this.#resumedAt = performance.now();
        this.#flush();
      };
      if (this.#isolating) this.#isolationTimer = setTimeout(resume, ISOLATION_DELAY_MS);
      else resume();
    });
  }

  /** Resolves when the broker has the packet. */
  send(packet: OutgoingPacket, timeout = PUBLISH_TIMEOUT, signal?: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const entry = new PendingSend(packet, resolve, reject);
      const bounded = timeout !== UNBOUNDED;
      this.submit(entry, bounded ? this.#maxPending : UNBOUNDED);
      if (entry.settled) return;
      if (bounded) entry.timer = this.#timers.set(timeout, () => this.cancel(entry, this.#timedOut(entry, timeout)));
      if (signal) entry.removeListener = onAbort(signal, () => this.cancel(entry, signal.reason));
    });
  }

  /** Queues an entry with no timeout of its own. Throws if the queue is full or closed. */
  submit(entry: PendingSend, limit = this.#maxPending): void {
    if (this.#closed) throw this.#closed;
    if (this.pending >= limit) {
      const { url } = this.#connection.adapter;
      const text = `Cannot send on ${quote(entry.packet.channel)}: ${this.pending} messages already wait for ${url}.`;
      throw new MessagingError('OVERFLOW', `${text} Await them, or raise "maxPending".`);
    }
    this.pending++;
    entry.previous = this.#last;
    if (this.#last) this.#last.next = entry;
    this.#first ??= entry;
    this.#firstUnsent ??= entry;
    this.#last = entry;
    this.#flush();
  }

  /** Rejects an entry that is not settled yet, and makes sure that it is not sent from now on. */
  cancel(entry: PendingSend, reason: unknown): void {
    if (!this.#remove(entry)) return;
    entry.reject(reason);
    if (entry.disconnects >= ISOLATE_AFTER_DISCONNECTS && !this.#closed) this.#flush();
  }

  /** Rejects everything, now and later. */
  close(reason: MessagingError): void {
    this.#closed ??= reason;
    clearTimeout(this.#isolationTimer);
    while (this.#first) this.cancel(this.#first, reason);
  }

  get #isolating(): boolean {
    return (this.#first?.disconnects ?? 0) >= ISOLATE_AFTER_DISCONNECTS;
  }

  #remove(entry: PendingSend): boolean {
    if (entry.settled) return false;
    entry.settled = true;
    this.#timers.cancel(entry.timer);
    entry.removeListener?.();
    const { previous, next } = entry;
    if (previous) previous.next = next;
    else this.#first = next;
    if (next) next.previous = previous;
    else this.#last = previous;
    if (this.#firstUnsent === entry) this.#firstUnsent = next;
    entry.previous = entry.next = undefined;
    this.pending--;
    this.empty.check();
    return true;
  }

  #flush(): void {
    while (this.#current && this.#firstUnsent && this.#inFlight < this.#current.sendWindow) {
      const entry = this.#firstUnsent;
      if (entry !== this.#first && this.#isolating) return;
      this.#firstUnsent = entry.next;
      this.#transmit(this.#current, entry);
    }
  }

  #transmit(connection: Connection, entry: PendingSend): void {
    const { adapter } = this.#connection;
    let { packet } = entry;
    if (packet.ttl !== undefined) {
      const left = Math.ceil(packet.ttl - (performance.now() - entry.queuedAt));
      if (left < 1) {
        const text = `The message for ${quote(packet.channel)} expired while it waited for ${adapter.url}.`;
        this.cancel(entry, new MessagingError('TIMEOUT', text));
        return;
      }
      if (left < packet.ttl) packet = { ...packet, ttl: left };
    }
    entry.sent = true;
    this.#inFlight++;
    const confirmed = (): void => {
      if (connection !== this.#current) return;
      this.#inFlight--;
      if (this.#remove(entry)) entry.resolve();
      this.#flush();
    };
    const failed = (error: unknown): void => {
      if (connection !== this.#current) return;
      this.#inFlight--;
      if (hasCode(error, 'CONNECTION')) this.#connection.markLost(connection, error.cause ?? error);
      else if (error instanceof MessagingError) this.cancel(entry, error);
      else
        this.cancel(entry, wrapError(`${adapter.name} did not take the message for ${quote(packet.channel)}`, error));
      this.#flush();
    };
    try {
      connection.send(packet).then(confirmed, failed);
    } catch (error) {
      queueMicrotask(() => failed(error));
    }
  }

  /** Returns how many events will be sent a second time. */
  #suspend(error: MessagingError): number {
    this.#current = undefined;
    this.#inFlight = 0;
    clearTimeout(this.#isolationTimer);
    const oldest = this.#first;
    const counts =
      oldest !== this.#firstUnsent && (!this.#isolating || performance.now() - this.#resumedAt < DISCONNECT_WINDOW_MS);
    if (oldest && counts && ++oldest.disconnects >= REJECT_AFTER_DISCONNECTS) {
      const text = `The connection was lost each time the message for ${quote(oldest.packet.channel)} was sent.`;
      const hint = "The broker may be refusing its size or name that way; see the broker's log.";
      this.cancel(oldest, new MessagingError('REJECTED', `${text} ${hint}`, { cause: error }));
    }
    let replayed = 0;
    for (let entry = this.#first; entry && entry !== this.#firstUnsent; ) {
      const { next, packet } = entry;
      // Sending it again could deliver it twice.
      if (!packet.confirm) this.cancel(entry, error);
      else if (packet.kind === 'event') replayed++;
      entry = next;
    }
    this.#firstUnsent = this.#first;
    return replayed;
  }

  #timedOut({ packet, sent }: PendingSend, timeout: number): MessagingError {
    const { url } = this.#connection.adapter;
    const why = this.#current ? `${url} is too slow` : `the connection to ${url} is down`;
    const outcome = sent ? 'It may still have arrived' : 'It was not sent';
    const text = `The message for ${quote(packet.channel)} was not confirmed within ${timeout} ms: ${why}.`;
    return new MessagingError('TIMEOUT', `${text} ${outcome}.`);
  }
}
