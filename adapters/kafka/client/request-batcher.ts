import { Mutex } from '../../../src/core/async/mutex.js';

/**
 * Combines the topic names that many callers ask about into few requests, sent one at a time. A caller never joins a
 * request that has already started, so its response is never older than its call.
 */
export class RequestBatcher<Result> {
  readonly #send: (names: string[]) => Promise<Result>;
  readonly #limit: number;
  readonly #mutex = new Mutex();
  /** The latest request, until it starts. */
  #next: { readonly names: Set<string>; readonly result: Promise<Result> } | undefined;

  /** @param limit The most names in one request. */
  constructor(limit: number, send: (names: string[]) => Promise<Result>) {
    this.#limit = limit;
    this.#send = send;
  }

  request(name?: string): Promise<Result> {
    if (!this.#next || this.#next.names.size >= this.#limit) {
      const names = new Set<string>();
      const result = this.#mutex.run(() => {
        if (this.#next?.names === names) this.#next = undefined;
        return this.#send([...names]);
      });
      this.#next = { names, result };
    }
    if (name !== undefined) this.#next.names.add(name);
    return this.#next.result;
  }
}
