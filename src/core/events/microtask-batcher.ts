export interface Task {
  run(): void;
}

/** After this many tasks, a timer is set to detect whether the event loop is still running timers. */
const SET_TIMER_AFTER = 1000;
/** If this many tasks run without that timer firing, the next batch waits for it. */
const YIELD_AFTER = 100_000;

/** Runs tasks in order after the current synchronous code has returned, using one microtask for each batch. */
export class MicrotaskBatcher {
  #tasks: Task[] = [];
  #tasksRun = 0;
  #timerPending = false;
  #yielding = false;

  add(task: Task): void {
    if (this.#tasks.push(task) > 1) return;
    // Handlers that keep posting to each other would otherwise starve timers and I/O for ever.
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
