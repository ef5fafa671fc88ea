import { abortable, type Deferred, deferred, onAbort } from '../async/waiting.js';
import { MessagingError } from '../errors/messaging-error.js';
import type { Clock } from './clock.js';
import { ignore, markHandled, type Outcome, overflowError, type Sink, Stopped } from './outcome.js';
import { SerialSink } from './serial-sink.js';

/**
 * One step of a pipeline. Values, the end of the stream and errors travel downstream through `run`, in order. Three
 * calls travel upstream, immediately:
 *
 * - `stop`: no more values are wanted. The one in progress may still finish, and so be acknowledged.
 * - `fail`: a stop with an error, which also ends the other branches of a split.
 * - `close`: a stop that abandons the value in progress, because the consumer of that value may be awaiting the close.
 *
 * A stop can safely wait for the value in progress, because stages stop awaiting user code when their signal aborts.
 */
export class Stage<T> {
  readonly #controller = new AbortController();
  readonly signal: AbortSignal = this.#controller.signal;
  readonly output = new SerialSink((error) => this.fail(error));
  readonly clock: Clock;
  readonly #produce: () => Promise<unknown>;
  readonly #maxPending: number;
  readonly #upstream: Stage<unknown>[];
  readonly #downstream: Stage<unknown>[] = [];
  readonly #errorCallbacks: Sink<unknown>[] = [];
  readonly #closing = deferred();
  #closed = this.#closing.promise;
  /** Of a stage that buffers and has started. It resolves when the stage has ended. */
  #running: Deferred<void> | undefined;
  #claimed = false;
  #buffers = false;
  /** Whether the stage has ended or been closed, so that it no longer waits for any value. */
  #finished = false;
  #released = false;
  #failure: { error: unknown } | undefined;

  constructor(
    produce: (stage: Stage<T>) => unknown,
    clock: Clock,
    upstream: Stage<unknown>[] = [],
    maxPending = Infinity,
  ) {
    this.#produce = async () => produce(this);
    this.clock = clock;
    this.#upstream = upstream;
    this.#maxPending = maxPending;
    for (const stage of upstream) stage.#downstream.push(this);
  }

  /** Reserves this stage and `others` for one consumer. If any is already reserved, it throws and reserves none. */
  claim(...others: Stage<T>[]): this {
    const stages = [this, ...others];
    if (stages.some((stage, index) => stage.#claimed || stages.indexOf(stage) < index)) {
      throw new MessagingError('CLOSED', 'A stream can be consumed only once. Use split() for several consumers.');
    }
    for (const stage of stages) stage.#claimed = true;
    return this;
  }

  /** Adds a next stage that does not buffer values. */
  pipe<U>(sinkFor: (next: Stage<U>) => Sink<T>, clock = this.clock): Stage<U> {
    return new Stage<U>((next) => this.run(sinkFor(next)), clock, [this.claim()]);
  }

  /** Adds a next stage that buffers values, and so keeps running after this one closes. `produce` must run this one. */
  pipeBuffering<U>(produce: (next: Stage<U>) => unknown): Stage<U> {
    const next = new Stage(produce, this.clock, [this.claim()]);
    next.#buffers = true;
    return next;
  }

  emit(value: T): Outcome {
    this.signal.throwIfAborted();
    if (this.output.size >= this.#maxPending) {
      const error = overflowError('The source', 'maxPending', this.#maxPending);
      this.fail(error);
      throw error;
    }
    return this.output.send(value);
  }

  /** Sets a timer that is cancelled when the stage stops. An error in `callback` fails the stage. */
  after(ms: number, callback: () => unknown): () => void {
    const clear = this.clock.setTimer(async () => {
      removeAbortListener();
      try {
        await callback();
      } catch (error) {
        this.fail(error);
      }
    }, ms);
    const removeAbortListener = onAbort(this.signal, clear);
    return () => {
      clear();
      removeAbortListener();
    };
  }

  /** Feeds `sink`, and settles when it has finished with the last value. */
  async run(sink: Sink<T>): Promise<void> {
    const { output, signal } = this;
    output.open(sink as Sink<unknown>);
    if (this.#buffers) this.#running = deferred();
    try {
      if (!signal.aborted) await abortable(this.#produce(), signal);
    } catch (error) {
      // Deliver earlier values before the error. If the consumer stops after those, as with `limit`, drop the error.
      await output.idle();
      if (!signal.aborted) this.fail(error);
    }
    await output.idle();
    this.#finished = true;
    this.#running?.resolve();
    this.stop();
    if (this.#failure) throw this.#failure.error;
  }

  /** Runs the last stage of a pipeline, then the `onError` and `onClose` callbacks of all its stages. */
  async consume(sink: Sink<T>): Promise<void> {
    await this.run(sink).catch(ignore);
    await this.release();
  }

  /** Runs the callbacks of this stage and of upstream stages that no other branch needs. Rejects if it has failed. */
  async release(): Promise<void> {
    const failure = this.#failure;
    const stages = this.#markReleased(!!failure);
    // The last value's acknowledgement is still on its way to the source.
    for (const stage of stages) await stage.output.idle();
    if (!failure) return this.#runCloseCallbacks(stages);
    const callbacks = stages.flatMap((stage) => stage.#errorCallbacks.splice(0));
    await Promise.allSettled(callbacks.map(async (callback) => callback(failure.error)));
    await this.#runCloseCallbacks(stages).catch(ignore);
    throw failure.error;
  }

  stop(reason?: Stopped): void {
    if (this.signal.aborted) return;
    reason ??= new Stopped();
    this.#controller.abort(reason);
    this.output.clear(reason);
    for (const stage of this.#upstream) {
      if (stage.#downstream.every((branch) => branch.signal.aborted)) stage.stop(reason);
    }
  }

  fail(error: unknown): void {
    if (this.#failure || (error instanceof Stopped && this.signal.aborted)) return;
    this.#failure = { error };
    for (const stage of this.#upstream) stage.fail(error);
    this.stop();
  }

  close(): Promise<void> {
    const reason = new Stopped();
    const stages = new Set(this.#markReleased(true));
    const abandon = (stage: Stage<unknown>): void => {
      stage.#finished = true;
      stage.output.abandon(reason);
      stage.stop(reason);
    };
    for (const stage of stages) abandon(stage);
    for (const stage of stages) {
      for (const next of stage.#downstream) {
        // A buffering stage, and everything after it, sees the close as a normal end of the stream.
        if (!next.#buffers && next.#upstream.every((input) => input.#finished)) abandon(next);
        // Downstream stages may never be consumed, so run their `onClose` callbacks now.
        if (!next.#upstream.every((input) => input.#released)) continue;
        next.#released = true;
        stages.add(next);
      }
    }
    return markHandled(this.#runCloseCallbacks(stages));
  }

  /** Resolves when the later stages that buffer values have ended. `undefined` if none of them is running. */
  flushed(): Promise<unknown> | undefined {
    const later = this.#downstream.flatMap((next) => [!next.#finished && next.#running?.promise, next.flushed()]);
    return later.some(Boolean) ? Promise.all(later) : undefined;
  }

  onClose(callback: () => unknown): void {
    this.#closed = markHandled(this.#closed.finally(callback));
  }

  onError(callback: Sink<unknown>): void {
    this.#errorCallbacks.push(callback);
  }

  /** Returns the marked stages, source first. Without `force`, it stops at a split that has other branches open. */
  #markReleased(force: boolean): Stage<unknown>[] {
    this.#released = true;
    const before = this.#upstream.flatMap((stage) =>
      force || stage.#downstream.every((branch) => branch.#released) ? stage.#markReleased(force) : [],
    );
    return [...new Set(before), this];
  }

  async #runCloseCallbacks(stages: Iterable<Stage<unknown>>): Promise<void> {
    const errors: unknown[] = [];
    for (const stage of stages) {
      stage.#closing.resolve();
      await stage.#closed.catch((error) => errors.push(error));
    }
    if (errors.length) throw errors[0];
  }
}
