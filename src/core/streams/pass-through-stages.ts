import { synchronous } from '../async/synchronous.js';
import { abortable, isPromiseLike } from '../async/waiting.js';
import { MessagingError } from '../errors/messaging-error.js';
import { BoundedSet } from '../ids/bounded-set.js';
import { DEFAULT_BOUND, type DistinctOptions } from './options.js';
import { andThen, overflowError } from './outcome.js';
import type { Stage } from './stage.js';

// These stages return the next stage's outcome, so a value is acknowledged only after the consumer has processed it.

export function map<T, U>(upstream: Stage<T>, fn: (value: T) => U): Stage<U> {
  return upstream.pipe((next) => (value) => next.emit(fn(value)));
}

export type AsyncMapper<T, U> = (value: T, signal: AbortSignal) => U | PromiseLike<U>;

export function mapAwaiting<T, U>(upstream: Stage<T>, fn: AsyncMapper<T, U>): Stage<U> {
  return upstream.pipe(
    (next) => (value) => andThen(unlessStopped(fn(value, next.signal), next), (to) => next.emit(to)),
  );
}

export function filter<T>(upstream: Stage<T>, accepts: (value: T) => unknown): Stage<T> {
  return upstream.pipe(
    (next) => (value) => andThen(unlessStopped(accepts(value), next), (keep) => (keep ? next.emit(value) : undefined)),
  );
}

export function distinct<T>(upstream: Stage<T>, { key, size = DEFAULT_BOUND, overflow }: DistinctOptions<T>): Stage<T> {
  const keyOf = key ? synchronous('key', key) : (value: T) => value;
  const seen = new BoundedSet<unknown>(size);
  return filter(upstream, (value) => {
    const id = keyOf(value);
    if (seen.has(id)) return false;
    if (seen.full && overflow !== 'discard-oldest') throw overflowError('distinct()', 'size', size);
    seen.add(id);
    return true;
  });
}

export function limit<T>(upstream: Stage<T>, count: number): Stage<T> {
  return upstream.pipe((next) => {
    if (!count) next.stop();
    return (value) => (--count ? next.emit(value) : andThen(next.emit(value), () => next.stop()));
  });
}

export function limitTime<T>(upstream: Stage<T>, ms: number): Stage<T> {
  return upstream.pipe((next) => {
    const end = next.clock.now() + ms;
    next.after(ms, () => next.stop());
    return (value) => {
      // The timer cannot fire while a source loops without awaiting, so check the time here too.
      if (next.clock.now() >= end) next.stop();
      return next.emit(value);
    };
  });
}

export function timeout<T>(upstream: Stage<T>, ms: number): Stage<T> {
  return upstream.pipe((next) => {
    let cancel: () => void;
    const startTimer = (): void => {
      cancel = next.after(ms, () => {
        throw new MessagingError('TIMEOUT', `The stream had no value for ${ms} ms. Check its source or allow longer.`);
      });
    };
    startTimer();
    return (value) => {
      cancel();
      return andThen(next.emit(value), startTimer);
    };
  });
}

function unlessStopped<T>(result: T | PromiseLike<T>, { signal }: Stage<unknown>): T | PromiseLike<T> {
  return isPromiseLike(result) ? abortable(result as PromiseLike<T>, signal) : result;
}
