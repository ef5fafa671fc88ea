import { Roster } from '../async/roster.js';

/** A browser's timer is a number, and has neither method. */
type Timer = { ref?(): unknown; unref?(): unknown };

interface RunningHandler {
  readonly timer: Timer | undefined;
  giveUp(abandoned: boolean): void;
}

/** The timeouts of running handlers. They keep the process alive only while a caller is awaiting handlers. */
export class HandlerTimeouts {
  readonly #running = new Roster<number, RunningHandler>();
  #lastId = 0;
  #waiters = 0;

  /** Calls `giveUp` after `ms`, or on {@link abandonAll}. Returns a cancel function, whose first call returns true. */
  start(ms: number, giveUp: (abandoned: boolean) => void): () => boolean {
    const timer = ms === Infinity ? undefined : setTimeout(giveUp, ms, false);
    if (this.#waiters === 0) (timer as Timer | undefined)?.unref?.();
    const id = ++this.#lastId;
    this.#running.set(id, { timer, giveUp });
    return () => {
      clearTimeout(timer);
      return this.#running.delete(id);
    };
  }

  /** Awaits `promise`, keeping the process alive so that a stalled handler times out and the caller can resume. */
  async keepAliveUntil<T>(promise: Promise<T>): Promise<T> {
    if (this.#waiters++ === 0) for (const { timer } of this.#running.toArray()) timer?.ref?.();
    try {
      return await promise;
    } finally {
      if (--this.#waiters === 0) for (const { timer } of this.#running.toArray()) timer?.unref?.();
    }
  }

  abandonAll(): void {
    for (const id of this.#running.keys()) this.#running.get(id)?.giveUp(true);
  }
}
