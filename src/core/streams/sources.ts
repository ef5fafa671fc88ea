import { isPromiseLike, onAbort } from '../async/waiting.js';
import { MessagingError } from '../errors/messaging-error.js';
import { buffer } from './buffering-stages.js';
import { systemClock } from './clock.js';
import { DEFAULT_BOUND, type PushStreamFromOptions, type PushStreamOptions } from './options.js';
import { markHandled } from './outcome.js';
import { paced } from './pacing.js';
import { Stage } from './stage.js';

/**
 * Feeds a stream, once a terminal operation or an iterator starts. Resolving ends the stream and rejecting fails it.
 *
 * @param emit Sends a value. It returns, or its promise resolves, when the consumer has finished with the value. It
 * throws or rejects when the consumer failed on the value, or with `CLOSED` when the stream closed first.
 * @param signal Aborts when the stream takes no more values, for whatever reason.
 */
export type Producer<T> = (emit: (value: T) => void | Promise<void>, signal: AbortSignal) => void | Promise<void>;

interface Observer<T> {
  next(value: T): void;
  error(error: unknown): void;
  complete(): void;
}

interface Observable<T> {
  // TypeScript infers from the last overload, and in RxJS that one takes a function.
  subscribe(observer: Observer<T> & ((value: T) => void)): { unsubscribe(): void };
}

interface WebStream<T> {
  getReader(): { read(): Promise<{ done: boolean; value?: T }>; cancel(): Promise<void> };
}

/** What a stream can be made from: an iterable, an async iterable such as a Node stream, a web stream, an observable. */
export type Streamable<T> = Iterable<T> | AsyncIterable<T> | WebStream<T> | Observable<T>;

interface NodeStream {
  pipe: unknown;
  destroy(): void;
}

type AnySource<T> = Partial<Iterable<T> & AsyncIterable<T> & WebStream<T> & Observable<T> & NodeStream>;

interface SourceIterator<T> {
  next(): { done?: boolean; value?: T } | Promise<{ done?: boolean; value?: T }>;
  return?(): unknown;
}

export function sourceStage<T>(
  produce: (stage: Stage<T>) => unknown,
  { clock = systemClock, maxPending = DEFAULT_BOUND }: PushStreamOptions = {},
): Stage<T> {
  return new Stage(produce, clock, [], maxPending);
}

export function fromProducer<T>(producer: Producer<T>, options?: PushStreamOptions): Stage<T> {
  return sourceStage((stage) => {
    const emit = paced((value: T) => stage.emit(value), stage.clock);
    return producer(emit, stage.signal);
  }, options);
}

export function fromStreamable<T>(streamable: Streamable<T>, options: PushStreamFromOptions<T>): Stage<T> {
  const source = Object(streamable) as AnySource<T>;
  const open = source.getReader ? readWebStream : (source[Symbol.asyncIterator] ?? source[Symbol.iterator]);
  if (open) {
    const stage = fromIterator<T>(() => (open as (this: unknown) => SourceIterator<T>).call(source), options, source);
    return options.buffer ? buffer(stage, options.buffer) : stage;
  }
  if (source.subscribe) {
    const stage = fromObservable(source as Observable<T>, options);
    return buffer(stage, { ...options.buffer, overflow: options.buffer?.overflow ?? 'fail' });
  }
  throw new MessagingError(
    'INVALID_OPTION',
    'A stream needs an iterable, an async iterable, a web stream or an observable. Await a promise first.',
  );
}

/** Uses a reader, because not every browser can iterate a web stream and only a reader can cancel a pending read. */
function readWebStream<T>(this: WebStream<T>): SourceIterator<T> {
  const reader = this.getReader();
  return { next: () => reader.read(), return: () => reader.cancel() };
}

function fromIterator<T>(open: () => SourceIterator<T>, options: PushStreamOptions, source: AnySource<T>): Stage<T> {
  let iterator: SourceIterator<T> | undefined;
  let reading = false;
  let done: boolean | undefined;
  const stage = fromProducer<T>(async (emit, signal) => {
    iterator = open();
    while (!signal.aborted) {
      reading = true;
      const next = iterator.next();
      const result = isPromiseLike(next) ? await next : (next as IteratorResult<T>);
      reading = false;
      done = result.done;
      if (done) return;
      const outcome = emit(result.value as T);
      if (outcome) await outcome;
    }
  }, options);
  stage.onClose(() => {
    if (done) return;
    // A Node stream's iterator is a generator, whose `return` waits for the next value, so destroy the stream.
    if (source.pipe) source.destroy?.();
    const returned = markHandled((async () => (iterator ?? open()).return?.())());
    return reading || returned;
  });
  return stage;
}

function fromObservable<T>(observable: Observable<T>, options: PushStreamOptions): Stage<T> {
  const produce = (stage: Stage<T>) =>
    new Promise<void>((complete, error) => {
      const next = (value: T): void => {
        try {
          stage.emit(value);
        } catch {
          // The stream has the error already, and the observable would report it as unhandled.
        }
      };
      const subscription = observable.subscribe({ next, error, complete } as never);
      onAbort(stage.signal, () => {
        // If unsubscribing throws, report it as a failed `onClose` callback, not from inside the abort listener.
        const unsubscribed = markHandled((async () => subscription.unsubscribe())());
        stage.onClose(() => unsubscribed);
      });
    });
  return sourceStage(produce, options);
}
