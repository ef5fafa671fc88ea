import { checkArgument, type Rule } from '../options/check-options.js';
import type { Clock } from './clock.js';
import { markHandled } from './outcome.js';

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
  #advancing: Promise<unknown> = Promise.resolve();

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

  /** Resolves when the clock has advanced by `ms`. It stands in for slow work. */
  sleep(ms: number): Promise<void> {
    return new Promise((resolve) => this.setTimer(resolve, ms));
  }

  /** Moves time on, firing timers in order. Promise callbacks run before and after each, as in real time. */
  async advance(ms: number): Promise<void> {
    checkArgument('The time of advance()', ms, timeRule);
    // Calls that overlap take turns, or the shorter one would set the time back.
    const run = (): Promise<void> => this.#runUntil(this.#now + ms);
    this.#advancing = markHandled(this.#advancing.then(run, run));
    await this.#advancing;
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

/** Lets every promise callback run. A message takes no millisecond as `setTimeout` does, and fake timers leave it be. */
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
