import { Backoff } from '../async/backoff.js';
import { checkArgument, rule } from '../options/check-options.js';

/**
 * Returns how many milliseconds a buffer delays its source after taking a value. It is given the number of queued
 * values (`used`), the capacity (`size`), and how many values in a row have left the buffer full (`timesFull`).
 */
export type Pushback = (buffer: { used: number; size: number; timesFull: number }) => number;

/** Waits `ms` after every value, which caps the source's rate. */
export function fixedPushback(ms: number): Pushback {
  checkArgument('The time of fixedPushback()', ms, rule.delay);
  return () => ms;
}

/** Waits in proportion to how full the buffer is: not at all when it is empty, `maxMs` when it is full. */
export function linearPushback(maxMs: number): Pushback {
  checkArgument('The time of linearPushback()', maxMs, rule.delay);
  return ({ used, size }) => (maxMs * used) / size;
}

/** Waits only while the buffer is full: `ms` at first, then twice as long each time, up to `maxMs` (30 s, or `ms`). */
export function exponentialPushback(ms: number, maxMs: number = Math.max(ms, 30_000)): Pushback {
  checkArgument('The first time of exponentialPushback()', ms, rule.duration);
  checkArgument('The longest time of exponentialPushback()', maxMs, rule.duration);
  const backoff = new Backoff({ delay: ms, maxDelay: maxMs });
  return ({ timesFull }) => (timesFull ? backoff.after(timesFull) : 0);
}
