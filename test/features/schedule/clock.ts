import { afterEach, beforeEach, vi } from 'vitest';

export const START = Date.parse('2030-01-01T00:00:00Z');

/** Starts each test of the file at `START`, a Tuesday, on a clock that moves only when told to. */
export function useFakeClock() {
  beforeEach(() => void vi.useFakeTimers({ now: START, toFake: ['Date', 'setTimeout', 'clearTimeout'] }));
  afterEach(() => void vi.useRealTimers());
}

export const advance = (ms) => vi.advanceTimersByTimeAsync(ms);
