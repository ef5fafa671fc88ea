import { abortable, deferred, onAbort } from '../async/waiting.js';
import { MessagingError } from '../errors/messaging-error.js';
import type { Clock } from './clock.js';
import { ignore, markHandled, type Outcome, overflowError, type Sink, Stopped } from './outcome.js';
import { SerialSink } from './serial-sink.js';

/**
 * One step of a pipeline and its life cycle. Values, the end and errors travel downstream through `run`, in order.
 * Three things travel upstream, at once:
 *
 * - `stop`: no more values are wanted. The one under way may still finish, and so be acknowledged.
 * - `fail`: a stop with an error, which also ends the other branches of a split.
 * - `close`: a stop that gives up on the value under way, because its consumer may be the one who waits for the close.
 *
 * A stop can wait for the value under way since stages wait for users' code only until their signal aborts.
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
  #claimed = false;
  #buffers = false;
  /** Whether the stage has ended or been cut, so that it waits for no value any more. */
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

  /** Takes this stage and `others` for one consumer: all of them, or none. */
  claim(...others: Stage<T>[]): this {
    const stages = [this, ...others];
    if (stages.some((stage, index) => stage.#claimed || stages.indexOf(stage) < index)) {
      throw new MessagingError('CLOSED', 'A stream can be consumed only once. Use split() for several consumers.');
    }
    for (const stage of stages) stage.#claimed = true;
    return this;
  }

  /** Adds a next stage that keeps no value after finishing with it. */
  pipe<U>(sinkFor: (next: Stage<U>) => Sink<T>, clock = this.clock): Stage<U> {
    return new Stage<U>((next) => this.run(sinkFor(next)), clock, [this.claim()]);
  }

  /** Adds a next stage that holds values back, and so outlives a close of this one. Its `produce` runs this one. */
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

  /** Sets a timer that ends with the stage. An error in `callback` fails the stage. */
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
    const { output: gate, signal } = this;
    gate.open(sink as Sink<unknown>);
    try {
      if (!signal.aborted) await abortable(this.#produce(), signal);
    } catch (error) {
      // The error comes after the values before it, and not at all to a consumer that these satisfy.
      await gate.idle();
      if (!signal.aborted) this.fail(error);
    }
    await gate.idle();
    this.#finished = true;
    this.stop();
    if (this.#failure) throw this.#failure.error;
  }

  /** Runs the last stage of a pipeline, then the callbacks of all. */
  async consume(sink: Sink<T>): Promise<void> {
    await this.run(sink).catch(ignore);
    await this.release();
  }

  /** Runs the callbacks of this stage, and of those before it that no other branch needs. Rejects if it failed. */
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
        // From the first stage that holds values on, the close looks like an ordinary end.
        if (!next.#buffers && next.#upstream.every((input) => input.#finished)) abandon(next);
        // Later stages may never be run, so their callbacks are due now.
        if (!next.#upstream.every((input) => input.#released)) continue;
        next.#released = true;
        stages.add(next);
      }
    }
    return markHandled(this.#runCloseCallbacks(stages));
  }

  onClose(callback: () => unknown): void {
    this.#closed = markHandled(this.#closed.finally(callback));
  }

  onError(callback: Sink<unknown>): void {
    this.#errorCallbacks.push(callback);
  }

  /** Returns the stages it marked, from the source on. Only `force` passes a split that has other branches open. */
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
