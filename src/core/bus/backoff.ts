import type { BackoffOptions } from './options.js';

export class Backoff {
  readonly attempts: number;
  readonly #delay: number;
  readonly #factor: number;
  readonly #maxDelay: number;

  constructor(options: BackoffOptions, defaults: { attempts: number; maxDelay: number }) {
    this.attempts = options.attempts ?? defaults.attempts;
    this.#delay = options.delay ?? 100;
    this.#factor = options.factor ?? 2;
    this.#maxDelay = options.maxDelay ?? Math.max(defaults.maxDelay, this.#delay);
  }

  /** The delay after so many failures in a row. */
  after(failures: number): number {
    return this.#delay === 0 ? 0 : Math.min(this.#delay * this.#factor ** (failures - 1), this.#maxDelay);
  }

  /** Spreads out the clients that one outage hit together. */
  jittered(failures: number): number {
    return this.after(failures) * (1 - Math.random() / 2);
  }
}

/** Something that dies sooner than this after coming up is flapping, and its delays keep growing. */
export const STABLE_AFTER = 1000;
