import { Fifo } from '../async/fifo.js';

/** A set that keeps only the latest `limit` ids. */
export class BoundedSet<Id = string> {
  readonly #limit: number;
  readonly #ids = new Set<Id>();
  /** Finding a Set's first key gets slower with every key deleted before it. */
  readonly #order = new Fifo<Id>();

  constructor(limit: number) {
    this.#limit = limit;
  }

  get full(): boolean {
    return this.#ids.size >= this.#limit;
  }

  has(id: Id): boolean {
    return this.#ids.has(id);
  }

  add(id: Id): void {
    if (this.#ids.has(id)) return;
    this.#ids.add(id);
    this.#order.push(id);
    if (this.#ids.size > this.#limit) this.#ids.delete(this.#order.shift() as Id);
  }
}
