import { Fifo } from '../async/fifo.js';
import { Condition, type Deferred, deferred, onAbort } from '../async/waiting.js';
import { MessagingError } from '../errors/messaging-error.js';
import { checkOptions } from '../options/check-options.js';
import { bufferSink } from './buffering-stages.js';
import { systemClock } from './clock.js';
import { type BufferOptions, bufferRules, type PushStreamOptions, sourceRules } from './options.js';
import { ignore, markHandled, type Outcome } from './outcome.js';
import { paced } from './pacing.js';
import { type PushStream, streamOf } from './push-stream.js';
import { sourceStage } from './sources.js';
import type { Stage } from './stage.js';

/**
 * A hot source: each of its streams gets what is published after `stream()` made it, through a queue of its own.
 *
 * @example
 * const clicks = new PushSource<number>();
 * const total = clicks.stream().count();
 * await clicks.publish(1);
 * clicks.end();
 * await total; // 1
 */
export class PushSource<T> {
  readonly #options: PushStreamOptions;
  readonly #streams = new Map<Stage<T>, Deferred<void>>();
  // One queue for all calls, so that a value published from a consumer's callback cannot overtake the current one.
  readonly #deliveries = new Fifo<[Stage<T>, T]>();
  readonly #connection = new Condition(() => this.connected || !!this.#ending);
  readonly #publish: (value: T) => Outcome;
  #ending: Promise<void> | undefined;

  constructor(options?: PushStreamOptions) {
    checkOptions('PushSource', options, sourceRules);
    this.#options = { ...options };
    this.#publish = paced((value) => this.#deliver(value), options?.clock ?? systemClock);
  }

  /** Whether any stream would get a value published now. */
  get connected(): boolean {
    return !this.#ending && this.#streams.size > 0;
  }

  /** Resolves when the source has a stream. Rejects with `CLOSED` if it ends first. */
  async whenConnected(): Promise<void> {
    await this.#connection.wait();
    this.#checkOpen();
  }

  /** Makes a stream of the values published from now on. They wait in its queue until it is consumed. */
  stream(options?: BufferOptions<T>): PushStream<T> {
    checkOptions('stream()', options, bufferRules);
    const end = deferred();
    const source = sourceStage<T>(() => this.#ending ?? end.promise, this.#options);
    const queue: Stage<T> = source.pipeBuffering(() => running);
    const running = markHandled(source.run(bufferSink(source, queue, options)));
    if (!this.#ending) this.#streams.set(source, end);
    onAbort(source.signal, () => this.#streams.delete(source));
    this.#connection.check();
    return streamOf(queue);
  }

  /**
   * Gives the value to every stream. Await the result to respect full queues and pushback. It never rejects, since one
   * stream's failure does not affect the others. Throws `CLOSED` once the source has ended.
   */
  publish(value: T): void | Promise<void> {
    this.#checkOpen();
    return this.#publish(value);
  }

  /** Ends every stream after the values it has queued. Only the first `end` or `error` counts. */
  end(): void {
    this.#finish(Promise.resolve());
  }

  /** Fails every stream with `error` after the values it has queued. */
  error(error: unknown): void {
    this.#finish(markHandled(Promise.reject(error)));
  }

  #finish(ending: Promise<void>): void {
    this.#ending ??= ending;
    for (const end of this.#streams.values()) this.#ending.then(end.resolve, end.reject);
    this.#connection.check();
  }

  #checkOpen(): void {
    if (this.#ending) throw new MessagingError('CLOSED', 'The PushSource has ended. Make a new one.');
  }

  #deliver(published: T): Outcome {
    for (const stage of this.#streams.keys()) this.#deliveries.push([stage, published]);
    const waits: Promise<void>[] = [];
    while (this.#deliveries.size) {
      const [stage, value] = this.#deliveries.shift() as [Stage<T>, T];
      try {
        const outcome = stage.emit(value);
        if (outcome) waits.push(outcome);
      } catch {
        // That stream's consumer gets the error.
      }
    }
    if (waits.length) return Promise.allSettled(waits).then(ignore);
  }
}
