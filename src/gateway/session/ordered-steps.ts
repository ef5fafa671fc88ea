import { Fifo } from '../../core/async/fifo.js';
import { Condition } from '../../core/async/waiting.js';

/**
 * Runs steps in the order they were added, each once its verdict is in. The verdicts are awaited side by side, so a
 * slow `authorize` adds latency and costs neither order nor throughput. Callers bound how many steps they add.
 */
export class OrderedSteps {
  readonly idle = new Condition(() => this.#waiting.size === 0);
  readonly #waiting = new Fifo<{ run?: () => void }>();

  /** The verdict must not reject, nor the step throw. */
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
