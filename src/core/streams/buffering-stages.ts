import { synchronous } from '../async/synchronous.js';
import { abortable, isPromiseLike } from '../async/waiting.js';
import { checkArgument, type Rule, rule } from '../options/check-options.js';
import { type BufferOptions, DEFAULT_BOUND, positive, type WindowOptions } from './options.js';
import { andThen, ignore, markHandled, type Outcome, overflowError, type Sink } from './outcome.js';
import { type AsyncMapper, mapAwaiting } from './pass-through-stages.js';
import type { Stage } from './stage.js';

// These stages buffer values, so they acknowledge a value to the source before the consumer has processed it.

/** The sink of a buffer. It emits into `next` without waiting, so the queue of `next.output` is the buffer. */
export function bufferSink<T>(
  upstream: Stage<T>,
  next: Stage<T>,
  { size = 1024, overflow, pushback, onDiscard }: BufferOptions<T> = {},
): Sink<T> {
  const { output } = next;
  let timesFull = 0;
  const pushBack = (): Outcome => {
    if (!pushback) return;
    timesFull = output.size < size ? 0 : timesFull + 1;
    const ms = synchronous('pushback', pushback)({ used: output.size, size, timesFull });
    checkArgument('The result of a pushback', ms, rule.delay);
    if (ms) return abortable(new Promise<void>((resolve) => next.after(ms, resolve)), upstream.signal).catch(ignore);
  };
  return (value) => {
    if (output.size >= size) {
      if (overflow === 'fail') throw overflowError('The buffer', 'size', size);
      if (overflow === 'discard-oldest') {
        const oldest = output.dropOldest() as T;
        const result: unknown = onDiscard?.(oldest);
        // Do not await it: that would block the source, which 'discard-oldest' is meant to avoid.
        if (isPromiseLike(result)) result.then(undefined, (error) => next.fail(error));
      }
    }
    next.emit(value);
    if (output.size <= size) return pushBack();
    return output
      .until(() => output.size <= size)
      .then(() => {
        next.signal.throwIfAborted();
        return pushBack();
      });
  };
}

export function buffer<T>(upstream: Stage<T>, options?: BufferOptions<T>): Stage<T> {
  return upstream.pipeBuffering((next) => upstream.run(bufferSink(upstream, next, options)));
}

/** Starts up to `concurrency` calls and buffers their promises, which keeps the results in order. */
export function mapConcurrently<T, U>(upstream: Stage<T>, fn: AsyncMapper<T, U>, concurrency: number): Stage<U> {
  const calls = upstream.pipeBuffering<Promise<U>>((next) => {
    // Two calls are outside the buffer: the one being awaited, and the one whose arrival blocks the source.
    const queue = bufferSink<unknown>(upstream, next, { size: concurrency - 2 });
    return upstream.run((value) => queue(markHandled((async () => fn(value, next.signal))())));
  });
  return mapAwaiting(calls, (call) => call);
}

export function sorted<T>(upstream: Stage<T>, compare: (a: T, b: T) => number, size = DEFAULT_BOUND): Stage<T> {
  return upstream.pipeBuffering(async (next) => {
    const values: T[] = [];
    await upstream.run((value) => {
      if (values.push(value) > size) throw overflowError('sorted()', 'size', size);
    });
    for (const value of values.sort(compare)) await next.emit(value);
  });
}

export function window<T>(upstream: Stage<T>, { time, count = DEFAULT_BOUND, keepEmpty }: WindowOptions): Stage<T[]> {
  return upstream.pipeBuffering((next) => {
    let batch: T[] | undefined;
    let batchSize = 0;
    let cancel = ignore;
    // When the timer flushes a window there is no `emit` call to block, so the next value waits for this instead.
    let delivering: Outcome;
    const open = (): T[] => {
      if (batch) return batch;
      batchSize = readWindowSetting('count', count, positive);
      if (time) cancel = next.after(readWindowSetting('time', time, rule.duration), () => (delivering = flush()));
      batch = [];
      return batch;
    };
    const flush = (): Outcome => {
      const values = batch as T[];
      batch = undefined;
      cancel();
      return andThen(next.emit(values), () => {
        delivering = undefined;
        if (keepEmpty) open();
      });
    };
    const add = (value: T): Outcome => {
      next.signal.throwIfAborted();
      if (open().push(value) >= batchSize) return flush();
    };
    if (keepEmpty) open();
    return upstream.run((value) => andThen(delivering, () => add(value))).finally(() => batch?.length && flush());
  });
}

function readWindowSetting(name: string, setting: number | (() => number), expected: Rule): number {
  const value = typeof setting === 'function' ? synchronous(name, setting)() : setting;
  checkArgument(`A window's ${name}`, value, expected);
  return value;
}
