/** A burst of this many is shown whole. */
const BURST = 100;
/** What each round adds to the allowance. */
const PER_ROUND = 10;

/** Keeps all of a round's items while they are few, and else an even random choice of them. */
export class Sampler<Item extends { readonly serial: number }> {
  #allowance = BURST;
  #offered = 0;
  #kept: Item[] = [];

  offer(item: Item): void {
    const place = this.#offered < this.#allowance ? this.#offered : Math.floor(Math.random() * (this.#offered + 1));
    if (place < this.#allowance) this.#kept[place] = item;
    this.#offered++;
  }

  /** Ends the round. The items come in their order of arrival. */
  take(): { items: Item[]; skipped: number } {
    const items = this.#kept.sort((a, b) => a.serial - b.serial);
    const skipped = this.#offered - items.length;
    this.#allowance = Math.min(BURST, this.#allowance - items.length + PER_ROUND);
    this.#offered = 0;
    this.#kept = [];
    return { items, skipped };
  }
}
