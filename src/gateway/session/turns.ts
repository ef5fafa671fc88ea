import { Fifo } from '../../core/async/fifo.js';
import { Condition } from '../../core/async/waiting.js';

/**
 * Runs steps in the order they were added, each once its verdict is in. The verdicts are awaited side by side, so a
 * slow `authorize` adds latency and costs neither order nor throughput. Callers bound how many steps they add.
 */
export class Turns {
  readonly idle = new Condition(() => this.#waiting.size === 0);
  readonly #waiting = new Fifo<{ run?: () => void }>();

  /** The verdict must not reject, nor the step throw. */
  add<T>(verdict: T | Promise<T>, step: (verdict: T) => void): void {
    if (!(verdict instanceof Promise)) {
      if (this.#waiting.size === 0) step(verdict);
      else this.#waiting.push({ run: () => step(verdict) });
      return;
    }
    const turn: { run?: () => void } = {};
    this.#waiting.push(turn);
    verdict.then((value) => {
      turn.run = () => step(value);
      // A step stays in the queue while it runs, so that one which it adds cannot overtake the rest.
      for (let next = this.#waiting.peek(); next?.run; next = this.#waiting.peek()) {
        next.run();
        this.#waiting.shift();
      }
      this.idle.check();
    });
  }
}
