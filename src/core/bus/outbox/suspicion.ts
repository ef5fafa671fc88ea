import { Backoff } from '../../async/backoff.js';
import { isRejectedByDisconnect } from '../publish/send-queue.js';
import type { HeldChannel, HeldChannels } from './held-channels.js';

/** A test is rare, since it changes the channel's order if the refusal happens to end during it. */
const TEST_BACKOFF = new Backoff({ delay: 1000, factor: 3, maxDelay: 120_000 });
/** Rarer still where each refusal interrupts the whole bus. */
const DISCONNECT_TEST_BACKOFF = new Backoff({ delay: 120_000, factor: 3, maxDelay: 3_600_000 });
const MIN_FAILURES = 4;
/**
 * A later message may just have found room in a full queue. So it takes this many tests in which the same messages are
 * refused, and the very next one is taken.
 */
const PROOFS = 5;
/** How many more messages than in the test before may be refused, since later ones can be at fault too. */
const MAX_NEW_SUSPECTS = 2;
/** How many later messages one test may try, and how many once the broker is known to take some. */
const MAX_REACH = 16;
const MAX_REACH_IF_OVERTAKEN = 1000;

/**
 * Tells whether `REJECTED` means a held channel's oldest messages or the whole channel. Only sending later ones can
 * show that: a test sends them one at a time, right after the oldest has failed, until the broker takes one.
 */
export class Suspicion {
  /** Whether the broker has taken a later message in the latest test. */
  #promising = false;
  #tests = 0;
  #testedAt = performance.now();
  #proofs = 0;
  /** How many of the oldest messages were refused in every one of those tests, and how many in the latest. */
  #suspects = 0;
  #refused = 0;
  /** The sender's count of confirmations when the oldest message last failed. */
  #confirmedBefore: number | undefined;

  /**
   * Whether the oldest message, which has just failed again, is itself at fault.
   *
   * @param confirmed How many messages the broker has taken so far, on all channels.
   */
  convicts({ error, waiting }: HeldChannel, confirmed: number): boolean {
    const tookOthers = confirmed > (this.#confirmedBefore ?? confirmed);
    this.#confirmedBefore = confirmed;
    if (error.code !== 'REJECTED') return false;
    // The send queue has already seen such a message end several connections on its own.
    if (isRejectedByDisconnect(error)) return this.#suspects > 0 || (waiting === 1 && tookOthers);
    return this.#suspects > 0 && this.#proofs >= PROOFS;
  }

  /** Notes that the oldest message was set aside. */
  removed(): void {
    this.#suspects = Math.max(this.#suspects - 1, 0);
    this.#refused--;
    this.#confirmedBefore = undefined;
    if (this.#suspects === 0) this.#proofs = 0;
  }

  /** How many later messages to try now. */
  reach({ error, waiting, failures, overtaken }: HeldChannel, channels: HeldChannels): number {
    if (error.code !== 'REJECTED' || waiting < 2) return 0;
    const untested = performance.now() - this.#testedAt;
    const due = isRejectedByDisconnect(error)
      ? this.#tests < 2 || untested >= DISCONNECT_TEST_BACKOFF.after(this.#tests - 1)
      : failures >= MIN_FAILURES && untested >= TEST_BACKOFF.after(this.#tests + 1) && channels.takeTestTurn();
    if (!due && !this.#promising) return 0;
    if (this.#proofs > 0) return Math.min(waiting - 1, this.#refused + MAX_NEW_SUSPECTS);
    const far = overtaken && !isRejectedByDisconnect(error);
    return Math.min(waiting - 1, far ? MAX_REACH_IF_OVERTAKEN : Math.min(4 ** this.#tests, MAX_REACH));
  }

  /** Notes that the broker took a message after it had refused this many older ones. */
  passed(refused: number): void {
    if (this.#proofs > 0 && refused < this.#refused) {
      // It has taken one that it refused before.
      this.failed();
      return;
    }
    if (this.#proofs === 0) this.#suspects = refused;
    if (this.#proofs === 0 || refused === this.#refused) this.#proofs++;
    this.#promising = true;
    this.#refused = refused;
  }

  /** Notes that the broker refused the later messages too. */
  failed(): void {
    this.#promising = false;
    this.#proofs = this.#suspects = 0;
    this.#tests++;
    this.#testedAt = performance.now();
  }

  /** Notes that the broker took the oldest message. */
  cleared(): void {
    this.#proofs = this.#suspects = this.#tests = 0;
    this.#confirmedBefore = undefined;
    this.#testedAt = performance.now();
  }
}
