/** Renewing copies every entry, so it waits for this many departures, and for several times the entries. */
const RENEW_AFTER = 64;

/**
 * A map for entries that come and go with each message, in the order they came.
 *
 * Once a `Map` has been idle long enough to reach V8's old generation, so does each table that it later outgrows, and
 * those dead tables keep the values in them alive until a full collection. Under load that is every message. This
 * starts a new `Map` now and then, which is young again.
 */
export class Roster<Key, Value> {
  #entries = new Map<Key, Value>();
  #deletions = 0;

  get size(): number {
    return this.#entries.size;
  }

  has(key: Key): boolean {
    return this.#entries.has(key);
  }

  get(key: Key): Value | undefined {
    return this.#entries.get(key);
  }

  set(key: Key, value: Value): void {
    this.#entries.set(key, value);
  }

  /** Returns whether it was there. */
  delete(key: Key): boolean {
    if (!this.#entries.delete(key)) return false;
    if (++this.#deletions > RENEW_AFTER + 4 * this.#entries.size) {
      this.#deletions = 0;
      this.#entries = new Map(this.#entries);
    }
    return true;
  }

  /** The oldest value that passes `test`, which must not change the roster. */
  find(test?: (value: Value) => boolean): Value | undefined {
    for (const value of this.#entries.values()) if (!test || test(value)) return value;
    return undefined;
  }

  keys(): Key[] {
    return [...this.#entries.keys()];
  }

  toArray(): Value[] {
    return [...this.#entries.values()];
  }

  /** Empties the roster and returns what it held. */
  clear(): Value[] {
    const values = this.toArray();
    this.#entries = new Map();
    return values;
  }
}
