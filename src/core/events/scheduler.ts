export interface Task {
  turn(): void;
}

/** After this many turns a timer is set, to learn whether the event loop still goes round. */
const PROBE_AT = 1000;
/** After this many more, the next round waits for that timer. */
const YIELD_AT = 100_000;

/** Gives tasks their turns in order, once the poster's code has returned, with one microtask for a whole round. */
export class Scheduler {
  #tasks: Task[] = [];
  #turns = 0;
  #probing = false;
  #waiting = false;

  add(task: Task): void {
    if (this.#tasks.push(task) > 1) return;
    // Handlers that keep posting to each other would otherwise shut out timers and I/O for good.
    if (this.#turns > YIELD_AT) this.#waiting = true;
    else void Promise.resolve().then(this.#round);
  }

  readonly #round = (): void => {
    const tasks = this.#tasks;
    this.#tasks = [];
    this.#turns += tasks.length;
    if (this.#turns > PROBE_AT && !this.#probing) {
      this.#probing = true;
      setTimeout(this.#probe);
    }
    for (const task of tasks) task.turn();
  };

  readonly #probe = (): void => {
    const waiting = this.#waiting;
    this.#turns = 0;
    this.#probing = this.#waiting = false;
    if (waiting) this.#round();
  };
}
