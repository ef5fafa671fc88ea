/** One pending expiry. */
export class Timer {
  /** Its index in the heap, or -1 once it has been removed. */
  index = -1;
  /** As `performance.now()` counts. */
  readonly at: number;
  readonly expire: () => void;

  constructor(at: number, expire: () => void) {
    this.at = at;
    this.expire = expire;
  }
}

/**
 * Many timeouts on one `setTimeout`. Every message has one and nearly all are cancelled, which costs far less here than
 * `setTimeout` and `clearTimeout` do. No timer is left while none is pending.
 */
export class TimerHeap {
  /** A binary heap, earliest first. */
  readonly #heap: Timer[] = [];
  #timer: ReturnType<typeof setTimeout> | undefined;
  /** When the timer fires, which may be for an entry that has been cancelled since. */
  #wakeAt = Number.POSITIVE_INFINITY;

  /** @param expire It must not throw. */
  set(ms: number, expire: () => void, now = performance.now()): Timer {
    const entry = new Timer(now + ms, expire);
    this.#place(entry, this.#heap.push(entry) - 1);
    if (entry.at < this.#wakeAt) this.#wakeIn(ms, entry.at);
    return entry;
  }

  cancel(entry: Timer | undefined): void {
    if (!entry || entry.index < 0) return;
    const last = this.#heap.pop() as Timer;
    if (last !== entry) this.#place(last, entry.index);
    entry.index = -1;
    if (this.#heap.length > 0) return;
    clearTimeout(this.#timer);
    this.#wakeAt = Number.POSITIVE_INFINITY;
  }

  #wakeIn(ms: number, at: number): void {
    clearTimeout(this.#timer);
    this.#wakeAt = at;
    this.#timer = setTimeout(this.#wake, ms);
  }

  readonly #wake = (): void => {
    // Trust the timer over the clock, which a test's fake timers may not have moved.
    const now = Math.max(performance.now(), this.#wakeAt);
    for (let first = this.#heap[0]; first && first.at <= now; first = this.#heap[0]) {
      this.cancel(first);
      first.expire();
    }
    const [next] = this.#heap;
    if (next) this.#wakeIn(Math.ceil(next.at - now), next.at);
  };

  /** Sifts an entry up or down from the free index `start`. */
  #place(entry: Timer, start: number): void {
    const heap = this.#heap;
    let index = start;
    while (index > 0 && entry.at < (heap[(index - 1) >> 1] as Timer).at) index = this.#move((index - 1) >> 1, index);
    for (let child = 2 * index + 1; child < heap.length; child = 2 * index + 1) {
      if (child + 1 < heap.length && (heap[child + 1] as Timer).at < (heap[child] as Timer).at) child++;
      if (entry.at <= (heap[child] as Timer).at) break;
      index = this.#move(child, index);
    }
    heap[index] = entry;
    entry.index = index;
  }

  /** Returns the index that is free now. */
  #move(from: number, to: number): number {
    const entry = this.#heap[from] as Timer;
    this.#heap[to] = entry;
    entry.index = to;
    return from;
  }
}
