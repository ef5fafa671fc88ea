import { type ConsumerSpec, onAbort } from '../../../src/core/adapter/index.js';
import { Mutex } from '../../../src/core/async/mutex.js';
import { keyOf, type Partition } from '../client/requests.js';
import type { Reader } from '../consumer/partition-reader.js';
import type { Cursor } from '../consumer/partition-state.js';
import type { Commit } from './coordinator.js';

/** How long finished messages may go uncommitted. */
const COMMIT_DELAY = 100;

export interface CommitterOwner {
  /** Resolves with false if a rebalance is in the way. */
  commit(commits: readonly Commit[]): Promise<boolean>;
  /** Partitions have been let go, and can be given to their next owners. */
  released(): void;
  failed(cause: unknown): void;
}

interface Handover {
  unsettled: number;
  /** When a handler last finished. */
  since: number;
}

/** Commits how far a member has got, and lets go of the partitions that it must hand over. */
export class Committer {
  readonly #reader: Reader;
  readonly #spec: ConsumerSpec;
  readonly #handoverTimeout: number;
  readonly #signal: AbortSignal;
  readonly #owner: CommitterOwner;
  readonly #committed = new WeakMap<Cursor, number>();
  readonly #handovers = new Map<Cursor, Handover>();
  /** Commits run one at a time, so that an older offset never overtakes a newer one. */
  readonly #mutex = new Mutex();
  #timer: ReturnType<typeof setTimeout> | undefined;
  #leaving = false;

  constructor(reader: Reader, spec: ConsumerSpec, handoverTimeout: number, signal: AbortSignal, owner: CommitterOwner) {
    this.#reader = reader;
    this.#spec = spec;
    this.#handoverTimeout = handoverTimeout;
    this.#signal = signal;
    this.#owner = owner;
    onAbort(signal, () => clearTimeout(this.#timer));
  }

  /** Takes on a cursor that stands at the group's offset. */
  adopt(cursor: Cursor): void {
    this.#note(cursor, cursor.fetchOffset);
  }

  /** Starts to hand over every partition but these, and calls off the hand-over of any among them. */
  keepOnly(partitions: readonly Partition[]): void {
    const kept = new Set(partitions.map(keyOf));
    for (const [key, cursor] of this.#reader.cursors) {
      if (cursor.paused === !kept.has(key)) continue;
      cursor.paused = !kept.has(key);
      if (cursor.paused) this.#handovers.set(cursor, { unsettled: cursor.unsettled.size, since: performance.now() });
      else this.#handovers.delete(cursor);
    }
    this.#reader.resume();
    if (this.#handovers.size > 0) this.flush().catch((cause) => this.#owner.failed(cause));
  }

  /** To be called when a cursor may have moved. */
  schedule(): void {
    if (this.#timer || this.#signal.aborted) return;
    const commit = (): Promise<boolean> => {
      this.#timer = undefined;
      return this.#commit();
    };
    const run = () => this.#mutex.run(commit).catch((cause) => this.#owner.failed(cause));
    this.#timer = setTimeout(run, this.#spec.acknowledge ? COMMIT_DELAY : 0);
  }

  /** Commits now, and says whether the coordinator took it. */
  flush(): Promise<boolean> {
    return this.#mutex.run(() => this.#commit());
  }

  /** As `flush`, for the last time. */
  finish(): Promise<boolean> {
    this.#leaving = true;
    return this.flush();
  }

  async #commit(): Promise<boolean> {
    if (this.#signal.aborted) return true;
    const over = new Map([...this.#handovers].filter(([cursor, handover]) => this.#isOver(cursor, handover)));
    const due = new Map<Cursor, number>();
    for (const cursor of this.#reader.cursors.values()) {
      const offset = this.#offsetOf(cursor);
      // A parting commit is made even without progress, in case a newcomer's first offsets overwrote ours.
      if (offset !== this.#committed.get(cursor) || over.has(cursor) || this.#leaving) due.set(cursor, offset);
    }
    const patterns = [this.#spec.pattern];
    const commits = [...due].map(([cursor, offset]) => ({ ...cursor.at(offset), patterns }));
    if (!this.#spec.acknowledge) for (const [cursor, offset] of due) cursor.limit = Math.min(cursor.limit, offset);
    const taken = commits.length === 0 || (await this.#owner.commit(commits));
    if (taken) {
      for (const [cursor, offset] of due) this.#note(cursor, offset);
      this.#release([...over].filter(([cursor, handover]) => this.#handovers.get(cursor) === handover));
      if (!this.#spec.acknowledge && due.size > 0) this.#reader.resume();
    }
    if (!taken || this.#handovers.size > 0) this.schedule();
    return taken;
  }

  #offsetOf(cursor: Cursor): number {
    if (cursor.paused && this.#spec.role === 'responder') return cursor.delivered;
    if (this.#spec.acknowledge) return cursor.finished;
    // At most once: what has been fetched is committed before it is delivered, and the rest given back on parting.
    return cursor.paused || this.#leaving ? cursor.delivered : cursor.fetchOffset;
  }

  #note(cursor: Cursor, offset: number): void {
    this.#committed.set(cursor, offset);
    if (!this.#spec.acknowledge) cursor.limit = offset;
  }

  #isOver({ unsettled: { size } }: Cursor, handover: Handover): boolean {
    // A responder answers what it has, but at once hands over the rest: one slow request must not hold up the others.
    if (this.#spec.role === 'responder') return true;
    if (size < handover.unsettled) Object.assign(handover, { unsettled: size, since: performance.now() });
    return size === 0 || performance.now() - handover.since >= this.#handoverTimeout;
  }

  #release(handovers: readonly (readonly [Cursor, Handover])[]): void {
    for (const [cursor] of handovers) {
      this.#handovers.delete(cursor);
      this.#reader.remove(cursor);
    }
    if (handovers.length > 0) this.#owner.released();
  }
}
