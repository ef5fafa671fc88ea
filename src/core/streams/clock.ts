/** Where a stream gets its time and timers from. Tests pass a `TestClock`. */
export interface Clock {
  /** Milliseconds since any fixed moment. It never decreases. */
  now(): number;
  /** Calls `callback` once, after `ms`. Returns a function that cancels the call. */
  setTimer(callback: () => void, ms: number): () => void;
}

export const systemClock: Clock = {
  now: () => performance.now(),
  setTimer(callback, ms) {
    const timer = setTimeout(callback, ms);
    return () => clearTimeout(timer);
  },
};
