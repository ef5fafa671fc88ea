import { type Deferred, deferred, Fifo } from '../../../src/core/adapter/index.js';

type QueuedRequest<Result> = { readonly names: Set<string>; readonly outcome: Deferred<Result> };

/**
 * Lets many callers share few requests, one at a time. A caller never joins a request that has started, so what it
 * is told is never older than its question.
 */
export class Coalescer<Result> {
  readonly #run: (names: string[]) => Promise<Result>;
  readonly #limit: number;
  readonly #rounds = new Fifo<QueuedRequest<Result>>();
  #open: QueuedRequest<Result> | undefined;
  #running = false;

  /** @param limit The most names in one request. */
  constructor(limit: number, run: (names: string[]) => Promise<Result>) {
    this.#limit = limit;
    this.#run = run;
  }

  ask(name?: string): Promise<Result> {
    if (!this.#open || this.#open.names.size >= this.#limit) {
      this.#open = { names: new Set(), outcome: deferred() };
      this.#rounds.push(this.#open);
    }
    if (name !== undefined) this.#open.names.add(name);
    if (!this.#running) queueMicrotask(() => void this.#work());
    this.#running = true;
    return this.#open.outcome.promise;
  }

  async #work(): Promise<void> {
    for (let round = this.#rounds.shift(); round; round = this.#rounds.shift()) {
      if (round === this.#open) this.#open = undefined;
      await this.#run([...round.names]).then(round.outcome.resolve, round.outcome.reject);
    }
    this.#running = false;
  }
}
