export interface Task {
  run(): void;
}

/** After this many turns a timer is set, to learn whether the event loop still goes round. */
const SET_TIMER_AFTER = 1000;
/** After this many more, the next round waits for that timer. */
const YIELD_AFTER = 100_000;

/** Gives tasks their turns in order, once the poster's code has returned, with one microtask for a whole round. */
export class MicrotaskBatcher {
  #tasks: Task[] = [];
  #tasksRun = 0;
  #timerPending = false;
  #yielding = false;

  add(task: Task): void {
    if (this.#tasks.push(task) > 1) return;
    // Handlers that keep posting to each other would otherwise shut out timers and I/O for good.
    if (this.#tasksRun > YIELD_AFTER) this.#yielding = true;
    else void Promise.resolve().then(this.#runBatch);
  }

  readonly #runBatch = (): void => {
    const tasks = this.#tasks;
    this.#tasks = [];
    this.#tasksRun += tasks.length;
    if (this.#tasksRun > SET_TIMER_AFTER && !this.#timerPending) {
      this.#timerPending = true;
      setTimeout(this.#onTimer);
    }
    for (const task of tasks) task.run();
  };

  readonly #onTimer = (): void => {
    const yielding = this.#yielding;
    this.#tasksRun = 0;
    this.#timerPending = this.#yielding = false;
    if (yielding) this.#runBatch();
  };
}
