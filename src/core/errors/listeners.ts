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
