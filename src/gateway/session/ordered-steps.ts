import { Fifo } from '../../core/async/fifo.js';
import { Condition } from '../../core/async/waiting.js';

/**
 * Runs steps in the order they were added, each once its input has resolved. The inputs are awaited concurrently, so a
 * slow `authorize` adds latency but neither reorders steps nor lowers throughput. Callers limit how many they add.
 */
export class OrderedSteps {
  readonly idle = new Condition(() => this.#waiting.size === 0);
  readonly #waiting = new Fifo<{ run?: () => void }>();

  /** The input must not reject, nor the step throw. */
  add<T>(input: T | Promise<T>, step: (input: T) => void): void {
    if (!(input instanceof Promise)) {
      if (this.#waiting.size === 0) step(input);
      else this.#waiting.push({ run: () => step(input) });
      return;
    }
    const entry: { run?: () => void } = {};
    this.#waiting.push(entry);
    input.then((value) => {
      entry.run = () => step(value);
      // A step stays in the queue while it runs, so that one which it adds cannot overtake the rest.
      for (let next = this.#waiting.peek(); next?.run; next = this.#waiting.peek()) {
        next.run();
        this.#waiting.shift();
      }
      this.idle.check();
    });
  }
}
