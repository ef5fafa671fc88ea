import { Roster } from '../async/roster.js';

/** A browser's timer is a number, and has neither method. */
type Timer = { ref?(): unknown; unref?(): unknown };

interface Watch {
  readonly timer: Timer | undefined;
  giveUp(abandoned: boolean): void;
}

/** Times the handlers that are running. Its timers keep the process alive only while somebody awaits a handler. */
export class Watchdog {
  readonly #running = new Roster<number, Watch>();
  #latest = 0;
  #waiters = 0;

  /** Calls `giveUp` after `ms`, or on {@link abandon}. Returns the function that says the handler has finished. */
  watch(ms: number, giveUp: (abandoned: boolean) => void): () => boolean {
    const timer = ms === Infinity ? undefined : setTimeout(giveUp, ms, false);
    if (this.#waiters === 0) (timer as Timer | undefined)?.unref?.();
    const number = ++this.#latest;
    this.#running.set(number, { timer, giveUp });
    return () => {
      clearTimeout(timer);
      return this.#running.delete(number);
    };
  }

  /** Follows `outcome`. A stalled handler must time out, not end the process with the caller still waiting. */
  async attend<T>(outcome: Promise<T>): Promise<T> {
    if (this.#waiters++ === 0) for (const { timer } of this.#running.toArray()) timer?.ref?.();
    try {
      return await outcome;
    } finally {
      if (--this.#waiters === 0) for (const { timer } of this.#running.toArray()) timer?.unref?.();
    }
  }

  abandon(): void {
    for (const number of this.#running.keys()) this.#running.get(number)?.giveUp(true);
  }
}
