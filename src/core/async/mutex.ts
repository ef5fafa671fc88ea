/** Runs asynchronous tasks one at a time, in the order of the calls. */
export class Mutex {
  #last: Promise<unknown> = Promise.resolve();
  #tasks = 0;

  /** Whether a task runs or waits. */
  get locked(): boolean {
    return this.#tasks > 0;
  }

  /** Settles as `task` does. A failure reaches only this caller, and the next task runs regardless. */
  run<T>(task: () => T | PromiseLike<T>): Promise<T> {
    this.#tasks++;
    const result = this.#last.then(task).finally(() => this.#tasks--);
    this.#last = result.catch(() => {});
    return result;
  }
}
