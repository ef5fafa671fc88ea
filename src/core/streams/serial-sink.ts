import { Fifo } from '../async/fifo.js';
import { type Deferred, deferred, isPromiseLike } from '../async/waiting.js';
import { markHandled, type Outcome, type Sink } from './outcome.js';

/** Passes values to one sink, one at a time and in order, and tells each sender when its value has been processed. */
export class SerialSink {
  readonly #waiting = new Fifo<[value: unknown, completion: Deferred<void>]>();
  readonly #onFailure: (error: unknown) => void;
  #sink: Sink<unknown> | undefined;
  #busy = false;
  #current: Deferred<void> | undefined;
  #abandonReason: unknown;
  #changed: Deferred<void> | undefined;

  constructor(onFailure: (error: unknown) => void) {
    this.#onFailure = onFailure;
  }

  /** How many values are queued, not counting the one that the sink is processing. */
  get size(): number {
    return this.#waiting.size;
  }

  /** Attaches the sink, and delivers the values that were queued before it was attached. */
  open(sink: Sink<unknown>): void {
    this.#sink = sink;
    this.#advance();
  }

  send(value: unknown): Outcome {
    if (this.#busy || !this.#sink) {
      const completion = newCompletion();
      this.#waiting.push([value, completion]);
      return completion.promise;
    }
    try {
      return this.#deliver(value);
    } finally {
      this.#advance();
    }
  }

  /** Drops the oldest queued value and returns it. The promise that `send` returned for it never settles. */
  dropOldest(): unknown {
    return this.#waiting.shift()?.[0];
  }

  /** Rejects the queued values. The one that the sink is processing may still finish. */
  clear(reason: unknown): void {
    for (const [, completion] of this.#waiting.clear()) completion.reject(reason);
    this.#advance();
  }

  /** Rejects the value that the sink is processing, without waiting for the sink. */
  abandon(reason: unknown): void {
    this.#abandonReason = reason;
    this.#current?.reject(reason);
  }

  async until(condition: () => boolean): Promise<void> {
    while (!condition()) {
      this.#changed ??= deferred();
      await this.#changed.promise;
    }
  }

  idle(): Promise<void> {
    return this.until(() => !this.#busy && !this.size);
  }

  #deliver(value: unknown, completion?: Deferred<void>): Outcome {
    this.#busy = true;
    let work: unknown;
    try {
      work = this.#sink?.(value);
    } catch (error) {
      this.#onFailure(error);
      this.#busy = false;
      throw error;
    }
    if (!isPromiseLike(work)) {
      this.#busy = false;
      return completion?.resolve();
    }
    const current = completion ?? newCompletion();
    this.#current = current;
    // The sink itself may have closed the stream just now and be awaiting that close, so do not wait for the sink.
    if (this.#abandonReason) current.reject(this.#abandonReason);
    const moveOn = (): void => {
      current.resolve();
      this.#busy = false;
      this.#advance();
    };
    Promise.resolve(work).then(moveOn, (error) => {
      current.reject(error);
      this.#onFailure(error);
      moveOn();
    });
    return current.promise;
  }

  #advance(): void {
    while (!this.#busy && this.size) {
      const [value, completion] = this.#waiting.shift() as [unknown, Deferred<void>];
      try {
        this.#deliver(value, completion);
      } catch (error) {
        completion.reject(error);
      }
    }
    this.#changed?.resolve();
    this.#changed = undefined;
  }
}

function newCompletion(): Deferred<void> {
  const completion = deferred();
  markHandled(completion.promise);
  return completion;
}
