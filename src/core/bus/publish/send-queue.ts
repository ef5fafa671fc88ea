import type { Connection, OutgoingPacket } from '../../adapter/contract.js';
import type { Timer, TimerHeap } from '../../async/timer-heap.js';
import { Condition, onAbort } from '../../async/waiting.js';
import { hasCode, MessagingError } from '../../errors/messaging-error.js';
import { quote, reasonOf } from '../../errors/text.js';
import type { Link } from '../connection/reconnecting-connection.js';

export const PUBLISH_TIMEOUT = 30_000;
/**
 * Some brokers refuse a message by hanging up. Once so many connections have ended under the oldest packet, it is put
 * to the test: sent alone, on a connection that has first shown for a while that it can last. It is given up if that
 * connection ends soon afterwards, three times.
 */
const SUSPECT_AFTER = 2;
const GUILTY_AFTER = SUSPECT_AFTER + 3;
const PROBATION = 500;
const SOON = 2000;

/** Whether this is the error for a packet that the broker refuses by hanging up. */
export function isHangUp(error: unknown): boolean {
  return hasCode(error, 'REJECTED') && hasCode(error.cause, 'CONNECTION');
}

/** A packet on its way to the broker. */
export class Parcel {
  /** Whether some connection was given it, so that it may have arrived. */
  sent = false;
  settled = false;
  /** How many connections were lost while it was the oldest unconfirmed. */
  losses = 0;
  previous: Parcel | undefined;
  next: Parcel | undefined;
  deadline: Timer | undefined;
  forgetSignal: (() => void) | undefined;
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
export class Sender {
  /** Packets not yet confirmed, sent or not. */
  pending = 0;
  readonly empty = new Condition(() => this.pending === 0);
  readonly #link: Link;
  readonly #deadlines: TimerHeap;
  readonly #maxPending: number;
  #first: Parcel | undefined;
  #last: Parcel | undefined;
  #firstUnsent: Parcel | undefined;
  #connection: Connection | undefined;
  #inFlight = 0;
  #resumedAt = 0;
  #probation: ReturnType<typeof setTimeout> | undefined;
  #closed: MessagingError | undefined;

  constructor(link: Link, deadlines: TimerHeap, maxPending: number) {
    this.#deadlines = deadlines;
    this.#link = link;
    this.#maxPending = maxPending;
    link.tenants.add({ attach: async () => {}, detach: (error) => this.#suspend(error) });
    link.changes.add((change) => {
      if (change.state !== 'connected') return;
      const resume = (): void => {
        this.#connection = change.connection;
        this.#resumedAt = performance.now();
        this.#pump();
      };
      if (this.#suspect) this.#probation = setTimeout(resume, PROBATION);
      else resume();
    });
  }

  /** Resolves when the broker has the packet. */
  send(packet: OutgoingPacket, timeout = PUBLISH_TIMEOUT, signal?: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const parcel = new Parcel(packet, resolve, reject);
      this.submit(parcel);
      if (parcel.settled) return;
      parcel.deadline = this.#deadlines.set(timeout, () => this.withdraw(parcel, this.#timedOut(parcel, timeout)));
      if (signal) parcel.forgetSignal = onAbort(signal, () => this.withdraw(parcel, signal.reason));
    });
  }

  /**
   * As `send`, for a caller that bounds its own packets and must not give up on them: there is no timeout, and
   * `maxPending` does not apply.
   */
  carry(packet: OutgoingPacket, signal: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      signal.throwIfAborted();
      const parcel = new Parcel(packet, resolve, reject);
      this.submit(parcel, Number.POSITIVE_INFINITY);
      if (!parcel.settled) parcel.forgetSignal = onAbort(signal, () => this.withdraw(parcel, signal.reason));
    });
  }

  /** Queues a parcel whose deadline is the caller's business. Throws if it cannot be taken. */
  submit(parcel: Parcel, limit = this.#maxPending): void {
    if (this.#closed) throw this.#closed;
    if (this.pending >= limit) {
      const text = `Cannot send on ${quote(parcel.packet.channel)}: ${this.pending} messages already wait for`;
      throw new MessagingError('OVERFLOW', `${text} ${this.#link.adapter.url}. Await them, or raise "maxPending".`);
    }
    this.pending++;
    parcel.previous = this.#last;
    if (this.#last) this.#last.next = parcel;
    this.#first ??= parcel;
    this.#firstUnsent ??= parcel;
    this.#last = parcel;
    this.#pump();
  }

  /** Rejects a parcel that is not settled yet, and makes sure that it is not sent from now on. */
  withdraw(parcel: Parcel, reason: unknown): void {
    if (!this.#remove(parcel)) return;
    parcel.reject(reason);
    if (parcel.losses >= SUSPECT_AFTER && !this.#closed) this.#pump();
  }

  /** Rejects everything, now and later. */
  close(reason: MessagingError): void {
    this.#closed ??= reason;
    clearTimeout(this.#probation);
    while (this.#first) this.withdraw(this.#first, reason);
  }

  get #suspect(): boolean {
    return (this.#first?.losses ?? 0) >= SUSPECT_AFTER;
  }

  #remove(parcel: Parcel): boolean {
    if (parcel.settled) return false;
    parcel.settled = true;
    this.#deadlines.cancel(parcel.deadline);
    parcel.forgetSignal?.();
    const { previous, next } = parcel;
    if (previous) previous.next = next;
    else this.#first = next;
    if (next) next.previous = previous;
    else this.#last = previous;
    if (this.#firstUnsent === parcel) this.#firstUnsent = next;
    parcel.previous = parcel.next = undefined;
    this.pending--;
    this.empty.check();
    return true;
  }

  #pump(): void {
    while (this.#connection && this.#firstUnsent && this.#inFlight < this.#connection.sendWindow) {
      const parcel = this.#firstUnsent;
      if (parcel !== this.#first && this.#suspect) return;
      this.#firstUnsent = parcel.next;
      this.#transmit(this.#connection, parcel);
    }
  }

  #transmit(connection: Connection, parcel: Parcel): void {
    let { packet } = parcel;
    if (packet.ttl !== undefined) {
      const left = Math.ceil(packet.ttl - (performance.now() - parcel.queuedAt));
      if (left < 1) {
        const text = `The message for ${quote(packet.channel)} expired while it waited for ${this.#link.adapter.url}.`;
        this.withdraw(parcel, new MessagingError('TIMEOUT', text));
        return;
      }
      if (left < packet.ttl) packet = { ...packet, ttl: left };
    }
    parcel.sent = true;
    this.#inFlight++;
    const confirmed = (): void => {
      if (connection !== this.#connection) return;
      this.#inFlight--;
      if (this.#remove(parcel)) parcel.resolve();
      this.#pump();
    };
    const failed = (error: unknown): void => {
      if (connection !== this.#connection) return;
      this.#inFlight--;
      if (hasCode(error, 'CONNECTION')) this.#link.lose(connection, error.cause ?? error);
      else this.withdraw(parcel, this.#classified(packet, error));
      this.#pump();
    };
    try {
      connection.send(packet).then(confirmed, failed);
    } catch (error) {
      queueMicrotask(() => failed(error));
    }
  }

  #suspend(error: MessagingError): void {
    this.#connection = undefined;
    this.#inFlight = 0;
    clearTimeout(this.#probation);
    const oldest = this.#first;
    const counts = oldest !== this.#firstUnsent && (!this.#suspect || performance.now() - this.#resumedAt < SOON);
    if (oldest && counts && ++oldest.losses >= GUILTY_AFTER) {
      const text = `The connection was lost each time the message for ${quote(oldest.packet.channel)} was sent.`;
      const cure = "The broker may be refusing its size or name that way; see the broker's log.";
      this.withdraw(oldest, new MessagingError('REJECTED', `${text} ${cure}`, { cause: error }));
    }
    for (let parcel = this.#first; parcel && parcel !== this.#firstUnsent; ) {
      const { next, packet } = parcel;
      // Sending it again could deliver it twice.
      if (!packet.confirm) this.withdraw(parcel, error);
      parcel = next;
    }
    this.#firstUnsent = this.#first;
  }

  #timedOut({ packet, sent }: Parcel, timeout: number): MessagingError {
    const { url } = this.#link.adapter;
    const why = this.#connection ? `${url} is too slow` : `the connection to ${url} is down`;
    const outcome = sent ? 'It may still have arrived' : 'It was not sent';
    const text = `The message for ${quote(packet.channel)} was not confirmed within ${timeout} ms: ${why}.`;
    return new MessagingError('TIMEOUT', `${text} ${outcome}.`);
  }

  #classified(packet: OutgoingPacket, cause: unknown): MessagingError {
    if (cause instanceof MessagingError) return cause;
    const text = `${this.#link.adapter.name} did not take the message for ${quote(packet.channel)}`;
    return new MessagingError('REJECTED', `${text}: ${reasonOf(cause)}.`, { cause });
  }
}
