import type { MessagingError } from './messaging-error.js';
import { reasonOf } from './text.js';

/** Where background failures go when nobody listens for `'error'`. `console` and pino fit as they are. */
export interface Logger {
  debug?(message: string): void;
  info?(message: string): void;
  warn(message: string): void;
  error(message: string): void;
}

const stderrLogger: Logger = {
  warn: (message) => console.warn(`patchbus: ${message}`),
  error: (message) => console.error(`patchbus: ${message}`),
};

/** A set of listeners. One that throws or rejects goes to `onThrow`, and affects neither the caller nor the others. */
export class Listeners<T> {
  readonly #entries = new Set<{ listener: (value: T) => unknown }>();
  readonly #queue: T[] = [];
  readonly #onThrow: (thrown: unknown) => void;

  constructor(onThrow: (thrown: unknown) => void) {
    this.#onThrow = onThrow;
  }

  get size(): number {
    return this.#entries.size;
  }

  add(listener: (value: T) => unknown): () => void {
    const entry = { listener };
    this.#entries.add(entry);
    return () => void this.#entries.delete(entry);
  }

  /** A value emitted from inside a listener is queued, so that all listeners see values in the same order. */
  emit(value: T): void {
    if (this.#queue.push(value) > 1) return;
    for (const next of this.#queue) this.#notify(next);
    this.#queue.length = 0;
  }

  #notify(value: T): void {
    for (const { listener } of [...this.#entries]) {
      try {
        const result = listener(value);
        if (result instanceof Promise) result.catch(this.#onThrow);
      } catch (thrown) {
        this.#onThrow(thrown);
      }
    }
  }
}

/** Sends background failures to the `'error'` listeners, else to the logger. It never throws. */
export class Reporter {
  readonly #logger: Logger;
  readonly listeners: Listeners<MessagingError> = new Listeners((thrown) => this.listenerThrew(thrown));

  constructor(logger: Logger = stderrLogger) {
    this.#logger = logger;
  }

  report(error: MessagingError): void {
    if (this.listeners.size > 0) this.listeners.emit(error);
    else this.log('error', `${error.code}: ${error.message}`);
  }

  listenerThrew(thrown: unknown): void {
    this.log('error', `A listener threw: ${reasonOf(thrown)}.`);
  }

  log(level: keyof Logger, message: string): void {
    try {
      this.#logger[level]?.(message);
    } catch {
      // If the logger throws, there is nowhere left to report that.
    }
  }
}
