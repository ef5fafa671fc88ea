import { synchronous } from '../async/synchronous.js';
import { checkOptions, rule } from '../options/check-options.js';
import { flatMap, merge, split } from './branching-stages.js';
import { buffer, mapConcurrently, sorted, window } from './buffering-stages.js';
import { iterate, observableKey, type Subscribable, toObservable, toReadableStream } from './consumers.js';
import type {
  BufferOptions,
  DistinctOptions,
  PushStreamFromOptions,
  PushStreamOptions,
  WindowOptions,
} from './options.js';
import { bufferRules, checked, positive, sourceRules } from './options.js';
import { andThen, type Sink } from './outcome.js';
import { distinct, filter, limit, limitTime, map, mapAwaiting, timeout } from './pass-through-stages.js';
import { fromProducer, fromStreamable, type Producer, type Streamable } from './sources.js';
import { Stage } from './stage.js';

const ascending = <T>(a: T, b: T): number => (a < b ? -1 : a > b ? 1 : 0);

/** Wraps a stage. The constructor accepts one, but its public signature hides that. */
export function streamOf<T>(stage: Stage<T>): PushStream<T> {
  return new PushStream(stage as never);
}

/**
 * A lazy pipeline of values with back pressure from end to end. Add stages, then consume it once: with a terminal
 * operation such as `forEach`, or with `for await`.
 *
 * @example
 * const readings = await bus.stream('sensors/+/temperature');
 * await readings.map((message) => message.data).window({ time: 1000 }).forEach(save);
 */
export class PushStream<T> implements AsyncIterable<T>, AsyncDisposable {
  readonly #stage: Stage<T>;

  /** Makes a stream that `producer` feeds once a terminal operation or an iterator starts. */
  constructor(producer: Producer<T>, options?: PushStreamOptions) {
    checkOptions('PushStream', options, sourceRules);
    this.#stage = producer instanceof Stage ? producer : fromProducer(checked('PushStream', producer), options);
  }

  /** Wraps an iterable, an async iterable, a Node or web stream, or an observable. Closing it closes the source. */
  static from<T>(source: Streamable<T>, options: PushStreamFromOptions<NoInfer<T>> = {}): PushStream<T> {
    checkOptions('from()', options, { ...sourceRules, buffer: rule.object });
    checkOptions('buffer', options.buffer, bufferRules);
    if (!(source instanceof PushStream)) return streamOf(fromStreamable(source, options));
    const stream = streamOf((source.#stage as Stage<T>).pipe<T>((next) => (value) => next.emit(value), options.clock));
    return options.buffer ? stream.buffer(options.buffer) : stream;
  }

  /** Replaces each value with what `fn` returns. For an async function use `asyncMap`. */
  map<U>(fn: (value: T) => U): PushStream<U> {
    return streamOf(map(this.#stage, checked('map', fn)));
  }

  /** Keeps the values that `predicate` accepts. It may be async. */
  filter<U extends T>(predicate: (value: T) => value is U): PushStream<U>;
  filter(predicate: (value: T) => unknown): PushStream<T>;
  filter(predicate: (value: T) => unknown): PushStream<T> {
    return streamOf(filter(this.#stage, checked('filter', predicate)));
  }

  /**
   * Replaces each value with what `fn` resolves to, in order. Its `signal` aborts when the result is no longer wanted.
   * With a `concurrency` above the default of 1, values are acknowledged before the consumer has processed them.
   */
  asyncMap<U>(
    fn: (value: T, signal: AbortSignal) => U | PromiseLike<U>,
    options?: { concurrency?: number },
  ): PushStream<U> {
    checkOptions('asyncMap()', options, { concurrency: positive });
    const concurrency = options?.concurrency ?? 1;
    checked('asyncMap', fn);
    return streamOf(concurrency > 1 ? mapConcurrently(this.#stage, fn, concurrency) : mapAwaiting(this.#stage, fn));
  }

  /** Replaces each value with all the values of what `fn` returns, one source after the other. */
  flatMap<U>(fn: (value: T) => Streamable<U>): PushStream<U> {
    checked('flatMap', fn);
    const expand = (value: T) => {
      const inner = fn(value);
      return Symbol.iterator in Object(inner) ? (inner as Iterable<U>) : this.#stageOf(inner);
    };
    return streamOf(flatMap(this.#stage, expand));
  }

  /** Drops duplicate values. */
  distinct(options: DistinctOptions<T> = {}): PushStream<T> {
    const overflow = rule.oneOf('discard-oldest', 'fail');
    checkOptions('distinct()', options, { key: rule.function, size: positive, overflow });
    return streamOf(distinct(this.#stage, options));
  }

  /** Emits all values, sorted (by `<` by default), when the source ends. Fails beyond `size` values (100,000). */
  sorted(compare: (a: T, b: T) => number = ascending, options?: { size?: number }): PushStream<T> {
    checkOptions('sorted()', options, { size: positive });
    return streamOf(sorted(this.#stage, synchronous('compare', checked('sorted', compare)), options?.size));
  }

  /** Drops the first `count` values. */
  skip(count: number): PushStream<T> {
    checked('skip', count, rule.integer(0));
    return this.filter(() => count-- <= 0);
  }

  /** Ends after `count` values. */
  limit(count: number): PushStream<T> {
    return streamOf(limit(this.#stage, checked('limit', count, rule.integer(0))));
  }

  /** Ends `ms` after the stream starts. The consumer may still finish the value that it is processing. */
  limitTime(ms: number): PushStream<T> {
    return streamOf(limitTime(this.#stage, checked('limitTime', ms, rule.delay)));
  }

  /** Fails with `TIMEOUT` when no value comes for `ms`. Time that the consumer takes does not count. */
  timeout(ms: number): PushStream<T> {
    return streamOf(timeout(this.#stage, checked('timeout', ms, rule.duration)));
  }

  /** Gathers values into arrays of `count`; the last may be shorter. A function is called again for each array. */
  coalesce(count: number | (() => number)): PushStream<T[]> {
    return this.window({ count: checked('coalesce', count, rule.either(positive, rule.function)) });
  }

  /** Gathers values into arrays, each sent `time` after its first value or at `count` values, whichever is first. */
  window(options: WindowOptions): PushStream<T[]> {
    const time = rule.either(rule.duration, rule.function);
    checkOptions('window()', options, { time, count: rule.either(positive, rule.function), keepEmpty: rule.boolean });
    checked('window', options?.time ?? options?.count, { expected: '{ time }, { count } or both', accepts: Boolean });
    return streamOf(window(this.#stage, options));
  }

  /** Interleaves this stream with others as their values come. It ends when all have, and fails when one does. */
  merge<U = T>(...others: Streamable<U>[]): PushStream<T | U> {
    const stages = others.map((other) => this.#stageOf(other));
    return streamOf(merge<T | U>(this.#stage, stages));
  }

  /**
   * Makes a branch for each predicate. A value goes to every branch that accepts it and waits for all of those, so
   * consume them together. If a branch stops early, as with `limit`, the others go on. If it closes or fails, all end.
   */
  split<P extends ((value: T) => boolean)[]>(...predicates: P): { [Index in keyof P]: PushStream<T> } {
    for (const predicate of [predicates[0], ...predicates]) checked('split', predicate);
    const tests = predicates.map((predicate) => synchronous('predicate', predicate));
    return split(this.#stage, tests).map(streamOf) as { [Index in keyof P]: PushStream<T> };
  }

  /** Lets the source run ahead of the consumer by up to `size` values. */
  buffer(options?: BufferOptions<T>): PushStream<T> {
    checkOptions('buffer()', options, bufferRules);
    return streamOf(buffer(this.#stage, options));
  }

  /** Calls `callback` once when the stream ends for any reason. `close()` and terminal operations wait for it. */
  onClose(callback: () => unknown): this {
    this.#stage.onClose(checked('onClose', callback));
    return this;
  }

  /** Calls `callback` if the pipeline fails, before the `onClose` callbacks. The terminal operation still rejects. */
  onError(callback: (error: unknown) => unknown): this {
    this.#stage.onError(checked('onError', callback));
    return this;
  }

  /** Calls `fn` with each value. If it returns a promise, the next value waits for that. */
  async forEach(fn: (value: T) => unknown): Promise<void> {
    await this.#consume(checked('forEach', fn));
  }

  /** Collects every value. Put a `limit` or `limitTime` before it if the source has no end. */
  async toArray(): Promise<T[]> {
    const values: T[] = [];
    await this.#consume((value) => values.push(value));
    return values;
  }

  /** Folds the values into one; `fn` may be async. With no `initial`, an empty stream gives `undefined`. */
  reduce(fn: (result: T, value: T) => T | PromiseLike<T>): Promise<T | undefined>;
  reduce<U>(fn: (result: U, value: T) => U | PromiseLike<U>, initial: U): Promise<U>;
  async reduce(fn: (result: T, value: T) => T | PromiseLike<T>, ...result: T[]): Promise<T | undefined> {
    checked('reduce', fn);
    await this.#consume((value) =>
      result.length
        ? andThen(fn(result[0] as T, value), (folded) => {
            result[0] = folded;
          })
        : result.push(value),
    );
    return result[0];
  }

  /** Counts the values. */
  count(): Promise<number> {
    return this.reduce((count) => count + 1, 0);
  }

  /** The first of the least values (by `<`, unless given), or `undefined` if there is none. */
  async min(compare: (a: T, b: T) => number = ascending): Promise<T | undefined> {
    const order = synchronous('compare', checked('min', compare));
    return this.reduce((least, value) => (order(value, least) < 0 ? value : least));
  }

  /** The first of the greatest values (by `<`, unless given), or `undefined` if there is none. */
  async max(compare: (a: T, b: T) => number = ascending): Promise<T | undefined> {
    checked('max', compare);
    return this.min((a, b) => compare(b, a));
  }

  /** The first value, or `undefined` if there is none. */
  async first(): Promise<T | undefined> {
    return (await this.limit(1).toArray())[0];
  }

  /** Whether `predicate`, which may be async, accepts any value. It stops at the first. */
  async some(predicate: (value: T) => unknown): Promise<boolean> {
    return (await this.filter(checked('some', predicate)).limit(1).count()) > 0;
  }

  /** Whether `predicate`, which may be async, accepts all values. It stops at the first that fails. */
  async every(predicate: (value: T) => unknown): Promise<boolean> {
    checked('every', predicate);
    return !(await this.asyncMap((value) => predicate(value)).some((accepted) => !accepted));
  }

  /** A web stream that takes a value only when it is read. Cancelling it closes this stream. */
  toReadableStream(): ReadableStream<T> {
    return toReadableStream(this.#stage.claim());
  }

  /**
   * Closes the source and waits for the `onClose` callbacks. A value in progress is not acknowledged. Later stages emit
   * what they have buffered, and the consumer ends normally.
   */
  close(): Promise<void> {
    return this.#stage.close();
  }

  /** The same as `close`, for `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** A value is acknowledged when the loop asks for the next. Leaving the loop closes the stream. */
  [Symbol.asyncIterator](): AsyncIterableIterator<T> {
    return iterate(this.#stage.claim());
  }

  /** Lets RxJS take the stream with `from(stream)`. Unsubscribing closes it. */
  [observableKey](): Subscribable<T> {
    return toObservable(this.#stage);
  }

  #consume(sink: Sink<T>): Promise<void> {
    return this.#stage.claim().consume(sink);
  }

  #stageOf<U>(source: Streamable<U>): Stage<U> {
    return source instanceof PushStream ? source.#stage : fromStreamable(source, { clock: this.#stage.clock });
  }
}
