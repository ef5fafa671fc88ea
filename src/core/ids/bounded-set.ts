import { Fifo } from '../async/fifo.js';

/** A set that keeps only the latest `limit` ids. */
export class BoundedSet {
  readonly #limit: number;
  readonly #ids = new Set<string>();
  readonly #order = new Fifo<string>();

  constructor(limit: number) {
    this.#limit = limit;
  }

  has(id: string): boolean {
    return this.#ids.has(id);
  }

  add(id: string): void {
    if (this.#ids.has(id)) return;
    this.#ids.add(id);
    this.#order.push(id);
    if (this.#ids.size > this.#limit) this.#ids.delete(this.#order.shift() as string);
  }
}
