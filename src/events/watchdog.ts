/** A browser's timer is a number, and has neither method. */
type Timer = { ref?(): unknown; unref?(): unknown };

/** Times the handlers that are running. Its timers keep the process alive only while somebody awaits a handler. */
export class Watchdog {
  readonly #running = new Map<(abandoned: boolean) => void, Timer | undefined>();
  #waiters = 0;

  /** Calls `giveUp` after `ms`, or on {@link abandon}. Returns the function that says the handler has finished. */
  watch(ms: number, giveUp: (abandoned: boolean) => void): () => boolean {
    const timer = ms === Infinity ? undefined : setTimeout(giveUp, ms, false);
    if (this.#waiters === 0) (timer as Timer | undefined)?.unref?.();
    this.#running.set(giveUp, timer);
    return () => {
      clearTimeout(timer);
      return this.#running.delete(giveUp);
    };
  }

  /** Follows `outcome`. A stalled handler must time out, not end the process with the caller still waiting. */
  async attend<T>(outcome: Promise<T>): Promise<T> {
    if (this.#waiters++ === 0) for (const timer of this.#running.values()) timer?.ref?.();
    try {
      return await outcome;
    } finally {
      if (--this.#waiters === 0) for (const timer of this.#running.values()) timer?.unref?.();
    }
  }

  abandon(): void {
    for (const giveUp of this.#running.keys()) giveUp(true);
  }
}
