import { checkArgument, type Rule, type Rules, rule } from '../options/check-options.js';
import type { Clock } from './clock.js';
import type { Pushback } from './pushback.js';

/** The options of a stream's source. Every later stage inherits its clock. */
export interface PushStreamOptions {
  /** Times `limitTime`, `timeout`, `window` and pushback. Default: real time. */
  clock?: Clock;
  /** How many values a source that does not await `emit` may run ahead, before `OVERFLOW`. Default 100,000. */
  maxPending?: number;
}

/** The options of `PushStream.from`. */
export interface PushStreamFromOptions<T = unknown> extends PushStreamOptions {
  /** Adds a buffer after the source. An observable always has one, whose `overflow` defaults to `'fail'`. */
  buffer?: BufferOptions<T>;
}

/** The options of `buffer`, and of the queue that each stream of a `PushSource` has. */
export interface BufferOptions<T = unknown> {
  /** How many values may wait, besides the one that the consumer has. Default 1,024. */
  size?: number;
  /** What a full buffer does: block the source (default), drop its oldest value, or fail with `OVERFLOW`. */
  overflow?: 'block' | 'discard-oldest' | 'fail';
  /** Slows the source: `fixedPushback`, `linearPushback`, `exponentialPushback` or a function of your own. */
  pushback?: Pushback;
  /** Gets each value that `'discard-oldest'` drops. */
  onDiscard?(value: T): void;
}

/** The options of `window`, which needs `time`, `count` or both. A function is called again for each window. */
export interface WindowOptions {
  /** Closes a window this many milliseconds after it opened. */
  time?: number | (() => number);
  /** Closes a window as soon as it holds this many values. Default 100,000. */
  count?: number | (() => number);
  /** Opens a window once the previous one is processed, not at its first value, so an idle period gives `[]`. */
  keepEmpty?: boolean;
}

/** The options of `distinct`. */
export interface DistinctOptions<T = unknown> {
  /** What to compare, as a `Set` does. Default: the value. */
  key?(value: T): unknown;
  /** How many keys to remember. Default 100,000. */
  size?: number;
  /** What happens when `size` is exceeded: fail with `OVERFLOW` (default), or forget the oldest key. */
  overflow?: 'discard-oldest' | 'fail';
}

export const DEFAULT_BOUND = 100_000;

export const positive: Rule = rule.integer(1);

export const sourceRules: Rules<PushStreamOptions> = {
  clock: {
    expected: 'an object with now() and setTimer()',
    accepts: (clock) => [(clock as Clock)?.now, (clock as Clock)?.setTimer].every(rule.function.accepts),
  },
  maxPending: positive,
};

export const bufferRules: Rules<BufferOptions> = {
  size: positive,
  overflow: rule.oneOf('block', 'discard-oldest', 'fail'),
  pushback: rule.function,
  onDiscard: rule.function,
};

/** Returns `argument`, or throws `INVALID_OPTION` naming `method` if it breaks the rule. */
export function checked<T>(method: string, argument: T, expected: Rule = rule.function): T {
  checkArgument(`The argument of ${method}()`, argument, expected);
  return argument;
}
