import { Matcher } from '../channels/matcher.js';
import type { Posting } from './event.js';

/** The latest events up to a count, in a ring that overwrites its oldest. */
class Ring {
  readonly postings: Posting[] = [];
  readonly #size: number;
  #next = 0;

  constructor(size: number) {
    this.#size = size;
  }

  add(posting: Posting): void {
    if (this.#size === 0) return;
    this.postings[this.#next] = posting;
    this.#next = (this.#next + 1) % this.#size;
  }
}

/** The latest events of all topics, and apart from them the latest of chosen patterns. */
export class History {
  readonly #all: Ring;
  readonly #reserved = new Set<Ring>();
  readonly #matcher = new Matcher<Ring>();

  constructor(size: number) {
    this.#all = new Ring(size);
  }

  reserve(pattern: string, size: number): () => void {
    const ring = new Ring(size);
    this.#reserved.add(ring);
    this.#matcher.add(pattern, ring);
    return () => {
      this.#reserved.delete(ring);
      this.#matcher.delete(pattern, ring);
    };
  }

  add(posting: Posting): void {
    this.#all.add(posting);
    if (this.#reserved.size > 0) for (const ring of this.#matcher.match(posting.event.topic)) ring.add(posting);
  }

  /** Oldest first, each once. */
  read(): Posting[] {
    const postings = new Set([this.#all, ...this.#reserved].flatMap((ring) => ring.postings));
    return [...postings].sort((a, b) => a.sequence - b.sequence);
  }

  clear(): void {
    for (const ring of [this.#all, ...this.#reserved]) ring.postings.length = 0;
  }
}
