import { Fifo } from '../../async/fifo.js';
import { Condition } from '../../async/waiting.js';

export interface ConcurrencyOptions {
  readonly concurrency: number;
  /** Items need only start in order, so that those with one key may overlap. */
  readonly pipelined?: boolean | undefined;
}

/** Runs items in order, up to `concurrency` at a time, and never two with the same key. It starts out paused. */
export class KeyedQueue<Item extends { readonly key: string | undefined }> {
  waiting = 0;
  running = 0;
  readonly idle = new Condition(() => this.waiting + this.running === 0);
  readonly #concurrency: number;
  readonly #keyed: boolean;
  readonly #run: (item: Item) => Promise<void> | undefined;
  readonly #ready = new Fifo<Item>();
  /** For each key with an item ready or running, the items behind that one. */
  readonly #keys = new Map<string, Fifo<Item>>();
  #started = false;
  #dispatching = false;

  /** @param run Neither throws nor rejects. It returns `undefined` if it has finished already. */
  constructor({ concurrency, pipelined }: ConcurrencyOptions, run: (item: Item) => Promise<void> | undefined) {
    this.#concurrency = concurrency;
    this.#keyed = concurrency > 1 && !pipelined;
    this.#run = run;
  }

  start(): void {
    this.#started = true;
    this.#dispatch();
  }

  add(item: Item): void {
    this.waiting++;
    const key = this.#keyOf(item);
    const behind = key === undefined ? undefined : this.#keys.get(key);
    if (behind) {
      behind.push(item);
      return;
    }
    if (key !== undefined) this.#keys.set(key, new Fifo());
    this.#ready.push(item);
    this.#dispatch();
  }

  /** Removes the items that have not started, except those that pass `keep`. */
  clear(keep?: (item: Item) => boolean): void {
    const ready = this.#ready.clear();
    const behind = [...this.#keys.values()].flatMap((items) => items.clear());
    for (const { key } of ready) if (key !== undefined) this.#keys.delete(key);
    this.waiting = 0;
    for (const item of [...ready, ...behind]) if (keep?.(item)) this.add(item);
    this.idle.check();
  }

  #keyOf(item: Item): string | undefined {
    return this.#keyed ? item.key : undefined;
  }

  #dispatch(): void {
    if (this.#dispatching || !this.#started) return;
    this.#dispatching = true;
    while (this.running < this.#concurrency && this.#ready.size > 0) {
      const item = this.#ready.shift() as Item;
      this.waiting--;
      this.running++;
      const pending = this.#run(item);
      if (!pending) this.#finish(item);
      else
        pending.then(() => {
          this.#finish(item);
          this.#dispatch();
        });
    }
    this.#dispatching = false;
    this.idle.check();
  }

  #finish(item: Item): void {
    this.running--;
    const key = this.#keyOf(item);
    if (key === undefined) return;
    const next = this.#keys.get(key)?.shift();
    if (next) this.#ready.push(next);
    else this.#keys.delete(key);
  }
}
