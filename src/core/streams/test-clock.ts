import { Mutex } from '../async/mutex.js';
import { checkArgument, type Rule } from '../options/check-options.js';
import type { Clock } from './clock.js';

interface Timer {
  readonly due: number;
  readonly callback: () => void;
}

const timeRule: Rule = {
  expected: 'zero or more milliseconds',
  accepts: (value) => Number.isFinite(value) && (value as number) >= 0,
};

/**
 * A clock that moves only when told to, so a test of a timed pipeline does not wait.
 *
 * @example
 * const clock = new TestClock();
 * const values = new PushSource({ clock }).stream().limitTime(60_000).toArray();
 * await clock.advance(60_000);
 * await values; // []
 */
export class TestClock implements Clock {
  readonly #timers = new Set<Timer>();
  #now = 0;
  readonly #advancing = new Mutex();

  /** How many timers are set. */
  get pendingTimers(): number {
    return this.#timers.size;
  }

  /** The milliseconds advanced so far. */
  now(): number {
    return this.#now;
  }

  /** Calls `callback` when the clock has advanced by `ms`. Returns a function that cancels the call. */
  setTimer(callback: () => void, ms: number): () => void {
    checkArgument('The time of setTimer()', ms, timeRule);
    const timer = { due: this.#now + ms, callback };
    this.#timers.add(timer);
    return () => void this.#timers.delete(timer);
  }

  /** Resolves when the clock has advanced by `ms`. Use it to simulate slow work. */
  sleep(ms: number): Promise<void> {
    return new Promise((resolve) => this.setTimer(resolve, ms));
  }

  /** Moves time on, firing timers in order. Promise callbacks run before and after each, as in real time. */
  async advance(ms: number): Promise<void> {
    checkArgument('The time of advance()', ms, timeRule);
    // Overlapping calls run one at a time, or the shorter one would set the time back.
    await this.#advancing.run(() => this.#runUntil(this.#now + ms));
  }

  async #runUntil(end: number): Promise<void> {
    for (;;) {
      await nextTask();
      let first: Timer | undefined;
      for (const timer of this.#timers) if (!first || timer.due < first.due) first = timer;
      if (!first || first.due > end) break;
      this.#timers.delete(first);
      this.#now = first.due;
      first.callback();
    }
    this.#now = end;
  }
}

/** Lets every promise callback run. Unlike `setTimeout`, a message has no 1 ms delay and fake timers ignore it. */
function nextTask(): Promise<void> {
  const { port1, port2 } = new MessageChannel();
  return new Promise((resolve) => {
    port1.addEventListener('message', () => {
      port1.close();
      resolve();
    });
    port1.start();
    port2.postMessage(0);
  });
}
