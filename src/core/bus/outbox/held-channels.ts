import { Backoff } from '../../async/backoff.js';
import { hasCode, MessagingError, wrapError } from '../../errors/messaging-error.js';
import type { Reporter } from '../../errors/reporter.js';
import { quote, reasonOf } from '../../errors/text.js';
import { isRejectedByDisconnect } from '../publish/send-queue.js';
import type { StoredEntry } from './serial-store.js';

const MAX_HELD = 100_000;
/** While there are more, their reports share one rate limit. */
const MAX_REPORTED_SINGLY = 10;
/** However short the delays of `reconnect` are. */
const MIN_DELAY = 50;
/** Each attempt at a message that ends the connection interrupts the whole bus. */
const DISCONNECT_BACKOFF = new Backoff({ delay: 500, factor: 4, maxDelay: 60_000 });
/** When the broker refuses many channels, tests of each would soon change some channel's order. */
const TEST_INTERVAL = 500;

/** A channel whose oldest message failed for a reason that may pass. Its messages wait in the store, not in memory. */
export interface HeldChannel {
  readonly channel: string;
  /** How many of its messages the forwarder has read and left in the store. */
  waiting: number;
  /** Reading behind this position finds them. */
  after: string | undefined;
  /** The oldest one, if it has failed. `number` orders the sends, whose failures may come in any order. */
  oldest: { readonly position: string; readonly number: number } | undefined;
  error: MessagingError;
  /** Failed attempts since the broker last took the oldest message. */
  failures: number;
  dueAt: number;
  /** Whether the broker has taken a later message while the oldest waited. */
  overtaken: boolean;
}

/** Whether the broker gave no answer, so that it may have the message. */
export const isUnanswered = (error: unknown): boolean =>
  hasCode(error, 'CLOSED', 'CONNECTION', 'TIMEOUT') || isRejectedByDisconnect(error);

/** The channels that the forwarder passes over, oldest first, and when to try each again. */
export class HeldChannels {
  /** How many times a channel has been held. */
  added = 0;
  readonly #held = new Map<string, HeldChannel>();
  readonly #reporter: Reporter;
  readonly #backoff: Backoff;
  #testAt = 0;

  constructor(reporter: Reporter, backoff: Backoff) {
    this.#reporter = reporter;
    this.#backoff = backoff;
  }

  get size(): number {
    return this.#held.size;
  }

  /** The forwarder must read no further, since it could not keep the order of another refused channel. */
  get full(): boolean {
    return this.#held.size >= MAX_HELD;
  }

  get(channel: string): HeldChannel | undefined {
    return this.#held.get(channel);
  }

  values(): Iterable<HeldChannel> {
    return this.#held.values();
  }

  /** Milliseconds until the first is due. */
  nextDelay(): number {
    let first = Number.POSITIVE_INFINITY;
    for (const { dueAt } of this.#held.values()) first = Math.min(first, dueAt);
    return first - performance.now();
  }

  /** Notes that the send with this number failed, and that its message stays in the store. */
  keep({ position, after, message: { channel } }: StoredEntry, number: number, error: MessagingError): void {
    const oldest = { position, number };
    const known = this.#held.get(channel);
    if (known) {
      known.waiting++;
      if (!known.oldest || number < known.oldest.number) Object.assign(known, { after, oldest, error });
      return;
    }
    const dueAt = performance.now() + MIN_DELAY;
    const held = { channel, waiting: 1, after, oldest, error, failures: 1, dueAt, overtaken: false };
    this.#held.set(channel, held);
    this.added++;
    this.#report(held);
    if (!this.full) return;
    const text = `The outbox sends nothing new while ${MAX_HELD} of its channels are refused. Have the broker allow them.`;
    this.#reporter.report(new MessagingError('OVERFLOW', text), { key: 'outbox full of refused channels' });
  }

  /** Notes that the broker took the send with this number. */
  confirmed(channel: string, number: number): void {
    const held = this.#held.get(channel);
    if (!held?.oldest || number < held.oldest.number) return;
    held.overtaken = true;
    const text = `The broker took a message for ${quote(channel)} ahead of an older one that it did not take.`;
    const hint = 'If their order matters, give receivers a sequence number to sort by.';
    this.#reporter.warn(`${text} The outbox keeps the older one. ${hint}`, { key: 'outbox order' });
  }

  /** Reports an attempt that failed, and puts off the next. */
  failed(held: HeldChannel): void {
    this.postpone(held);
    this.#report(held);
  }

  postpone(held: HeldChannel): void {
    const backoff = isRejectedByDisconnect(held.error) ? DISCONNECT_BACKOFF : this.#backoff;
    held.dueAt = performance.now() + Math.max(backoff.jittered(held.failures++), MIN_DELAY);
  }

  /** Whether a channel may now test its later messages, which counts as having done so. */
  takeTestTurn(): boolean {
    if (performance.now() < this.#testAt) return false;
    this.#testAt = performance.now() + TEST_INTERVAL;
    return true;
  }

  release(held: HeldChannel): void {
    if (this.#held.get(held.channel) === held) this.#held.delete(held.channel);
  }

  #report({ channel, error }: HeldChannel): void {
    const key = `outbox held ${error.code} ${this.#held.size > MAX_REPORTED_SINGLY ? '' : channel}`;
    const kept = `The outbox keeps the messages for ${quote(channel)}, and will send them again`;
    if (isUnanswered(error)) {
      this.#reporter.warn(`${reasonOf(error)}. ${kept}.`, { key });
      return;
    }
    const cure = error.code === 'AUTH' ? 'Allow this client to publish there' : 'Remove the cause on the broker';
    const what = `The message for ${quote(channel)} was refused`;
    this.#reporter.report(wrapError(what, error, error.code, `${kept}. ${cure}`), { key });
  }
}
