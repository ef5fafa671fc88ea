import { Fifo } from '../async/fifo.js';
import { type Deferred, deferred } from '../async/waiting.js';
import type { Stage } from './stage.js';

const DONE = { done: true, value: undefined } as const;

/** Hand-written because a generator's `return` would wait behind a pending `next`, for ever if the source is idle. */
export function iterate<T>(stage: Stage<T>): AsyncIterableIterator<T> {
  const requests = new Fifo<Deferred<IteratorResult<T>>>();
  let consuming: Deferred<void> | undefined;
  let started = false;
  let ended = false;
  // Only the next `next()` acknowledges a value, so a request is always waiting when a value or the end arrives.
  const deliver = (value: T): Promise<void> | undefined => {
    requests.shift()?.resolve({ done: false, value });
    consuming = requests.size ? undefined : deferred();
    return consuming?.promise;
  };
  const start = async (): Promise<void> => {
    started = true;
    await stage.consume(deliver).catch((error) => requests.shift()?.reject(error));
    ended = true;
    for (const request of requests.clear()) request.resolve(DONE);
  };
  return {
    next() {
      if (ended) return Promise.resolve(DONE);
      const request = deferred<IteratorResult<T>>();
      requests.push(request);
      consuming?.resolve();
      if (!started) start();
      return request.promise;
    },
    async return() {
      const closed = stage.close();
      consuming?.resolve();
      await closed;
      return DONE;
    },
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}

export function toReadableStream<T>(stage: Stage<T>): ReadableStream<T> {
  const values = iterate(stage);
  return new ReadableStream<T>(
    {
      async pull(controller) {
        const { done, value } = await values.next();
        if (done) controller.close();
        else controller.enqueue(value);
      },
      cancel: async () => void (await values.return?.()),
    },
    // Reading ahead would acknowledge a value that the reader is still processing.
    { highWaterMark: 0 },
  );
}

/** The key under which RxJS and its relatives look for an observable. */
export const observableKey = ((Symbol as { observable?: symbol }).observable ?? '@@observable') as '@@observable';

/** An observable as other libraries subscribe to it. */
export interface Subscribable<T> {
  subscribe(observer: {
    readonly closed?: boolean;
    next?(value: T): void;
    error?(error: unknown): void;
    complete?(): void;
  }): { unsubscribe(): void };
}

/** RxJS could use the async iterator, but after unsubscribing it closes that only when another value arrives. */
export function toObservable<T>(stage: Stage<T>): Subscribable<T> {
  return {
    subscribe(observer) {
      const unsubscribe = (): void => stage.stop();
      stage
        .claim()
        .consume((value) => {
          observer.next?.(value);
          // A synchronous source gets here before the observer has its subscription.
          if (observer.closed) unsubscribe();
        })
        .then(
          () => observer.complete?.(),
          (error) => observer.error?.(error),
        );
      return { unsubscribe };
    },
  };
}
