/** Replacing the `Map` copies every entry, so it is done only after this many deletions plus four per entry. */
const RENEW_AFTER = 64;

/**
 * An insertion-ordered map for entries that are added and deleted with every message.
 *
 * Once a `Map` has reached V8's old generation, so does each internal table that it later outgrows, and those dead
 * tables keep their values alive until a full collection. Under load, that retains every message. This class replaces
 * its `Map` periodically, so that it stays in the young generation.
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

  /** The oldest value that passes `test`, which must not add or delete entries. */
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

  /** Deletes every entry and returns the values. */
  clear(): Value[] {
    const values = this.toArray();
    this.#entries = new Map();
    return values;
  }
}
