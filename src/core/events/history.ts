import { Matcher } from '../channels/matcher.js';
import type { PostedEvent } from './event.js';

/** A fixed number of the latest events. Each new one overwrites the oldest. */
class RingBuffer {
  readonly events: PostedEvent[] = [];
  readonly #size: number;
  #next = 0;

  constructor(size: number) {
    this.#size = size;
  }

  add(posted: PostedEvent): void {
    if (this.#size === 0) return;
    this.events[this.#next] = posted;
    this.#next = (this.#next + 1) % this.#size;
  }
}

/** The latest events of all topics, plus a separate buffer for each pattern given to `keepHistory`. */
export class History {
  readonly #all: RingBuffer;
  readonly #reserved = new Set<RingBuffer>();
  readonly #matcher = new Matcher<RingBuffer>();

  constructor(size: number) {
    this.#all = new RingBuffer(size);
  }

  reserve(pattern: string, size: number): () => void {
    const ring = new RingBuffer(size);
    this.#reserved.add(ring);
    this.#matcher.add(pattern, ring);
    return () => {
      this.#reserved.delete(ring);
      this.#matcher.delete(pattern, ring);
    };
  }

  add(posted: PostedEvent): void {
    this.#all.add(posted);
    if (this.#reserved.size > 0) for (const ring of this.#matcher.match(posted.event.topic)) ring.add(posted);
  }

  /** Returns the stored events, oldest first and without duplicates. */
  read(): PostedEvent[] {
    const events = new Set([this.#all, ...this.#reserved].flatMap((ring) => ring.events));
    return [...events].sort((a, b) => a.sequence - b.sequence);
  }

  clear(): void {
    for (const ring of [this.#all, ...this.#reserved]) ring.events.length = 0;
  }
}
