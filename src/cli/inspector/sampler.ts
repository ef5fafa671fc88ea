/** The size of the token bucket: a burst of this many is shown in full. */
const BURST = 100;
/** The tokens that each `take` adds. */
const REFILL = 10;

/** Keeps all items between two calls of `take` while there are tokens, and otherwise a uniform reservoir sample. */
export class Sampler<Item extends { readonly serial: number }> {
  #tokens = BURST;
  #offered = 0;
  #kept: Item[] = [];

  offer(item: Item): void {
    const index = this.#offered < this.#tokens ? this.#offered : Math.floor(Math.random() * (this.#offered + 1));
    if (index < this.#tokens) this.#kept[index] = item;
    this.#offered++;
  }

  /** Returns the sample in order of arrival, and starts the next. */
  take(): { items: Item[]; skipped: number } {
    const items = this.#kept.sort((a, b) => a.serial - b.serial);
    const skipped = this.#offered - items.length;
    this.#tokens = Math.min(BURST, this.#tokens - items.length + REFILL);
    this.#offered = 0;
    this.#kept = [];
    return { items, skipped };
  }
}
