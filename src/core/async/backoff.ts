/** Delays that grow from one attempt to the next. */
export interface BackoffOptions {
  /** How many attempts to make in all. May be `Infinity`. */
  attempts?: number;
  /** The first delay. Default: 100 ms. */
  delay?: number;
  /** What each delay is multiplied by. Default: 2. */
  factor?: number;
  /** The longest delay. */
  maxDelay?: number;
}

/** Exponential back-off. Without options or defaults, it doubles from 100 ms to 30 s and never gives up. */
export class Backoff {
  readonly attempts: number;
  readonly #delay: number;
  readonly #factor: number;
  readonly #maxDelay: number;

  constructor(options: BackoffOptions, defaults: Pick<BackoffOptions, 'attempts' | 'maxDelay'> = {}) {
    this.attempts = options.attempts ?? defaults.attempts ?? Number.POSITIVE_INFINITY;
    this.#delay = options.delay ?? 100;
    this.#factor = options.factor ?? 2;
    this.#maxDelay = options.maxDelay ?? Math.max(defaults.maxDelay ?? 30_000, this.#delay);
  }

  /** The delay after this many failures in a row, counted from 1. */
  after(failures: number): number {
    return this.#delay === 0 ? 0 : Math.min(this.#delay * this.#factor ** (failures - 1), this.#maxDelay);
  }

  /** The same, less up to half at random, so that clients hit by one outage do not all return at once. */
  jittered(failures: number): number {
    return this.after(failures) * (1 - Math.random() / 2);
  }
}

/** A connection or consumer that fails sooner than this after starting is flapping: its delays keep growing. */
export const STABLE_AFTER = 1000;
