import { type ConsumerSpec, onAbort } from '../../../src/core/adapter/index.js';
import { Mutex } from '../../../src/core/async/mutex.js';
import { keyOf, type Partition } from '../client/requests.js';
import type { PartitionReader } from '../consumer/partition-reader.js';
import type { PartitionState } from '../consumer/partition-state.js';
import type { Commit } from './coordinator.js';
import { encodeCounts } from './offset-metadata.js';

/** How long finished messages may go uncommitted. */
const COMMIT_DELAY = 100;

export interface CommitterListener {
  /** Resolves with false if a rebalance prevented the commit. */
  commit(commits: readonly Commit[]): Promise<boolean>;
  /** Partitions have been released, so a rebalance can give them to their new owners. */
  released(states: readonly PartitionState[]): void;
  failed(cause: unknown): void;
}

interface Handover {
  unsettled: number;
  /** When a handler last finished. */
  idleSince: number;
}

export function commitOf(state: PartitionState, offset: number, { pattern }: ConsumerSpec): Commit {
  const deliveries = state.deliveryCounts && encodeCounts(state.deliveryCounts, offset);
  return { ...state.positionAt(offset), patterns: [pattern], deliveries };
}

/** Commits a member's offsets, and releases the partitions that it must hand over once their handlers finish. */
export class Committer {
  readonly #reader: PartitionReader;
  readonly #handoverTimeout: number;
  readonly #signal: AbortSignal;
  readonly #listener: CommitterListener;
  readonly #committedCounts = new WeakMap<PartitionState, string | undefined>();
  readonly #handovers = new Map<PartitionState, Handover>();
  /** Commits run one at a time, so that an older offset never overtakes a newer one. */
  readonly #mutex = new Mutex();
  #timer: ReturnType<typeof setTimeout> | undefined;
  #leaving = false;
  #refused = false;

  constructor(reader: PartitionReader, handoverTimeout: number, signal: AbortSignal, listener: CommitterListener) {
    this.#reader = reader;
    this.#handoverTimeout = handoverTimeout;
    this.#signal = signal;
    this.#listener = listener;
    onAbort(signal, () => clearTimeout(this.#timer));
  }

  /** Starts tracking a partition whose `committedOffset` is the group's offset. */
  track(state: PartitionState): void {
    this.#markCommitted(state, commitOf(state, state.committedOffset, this.#reader.spec));
  }

  /** Starts to hand over every partition except these, and cancels the hand-over of any of these. */
  keepOnly(partitions: readonly Partition[]): void {
    const kept = new Set(partitions.map(keyOf));
    for (const [key, state] of this.#reader.states) {
      if (state.paused === !kept.has(key)) continue;
      state.paused = !kept.has(key);
      if (state.paused) this.#handovers.set(state, { unsettled: state.unsettled.size, idleSince: performance.now() });
      else this.#handovers.delete(state);
    }
    this.#reader.resume();
    if (this.#handovers.size > 0) this.flush().catch((cause) => this.#listener.failed(cause));
  }

  /** Commits soon. Call this when a partition's offsets may have advanced. */
  schedule(): void {
    if (this.#timer || this.#signal.aborted) return;
    const commit = (): Promise<boolean> => {
      this.#timer = undefined;
      return this.#commit();
    };
    const run = () => this.#mutex.run(commit).catch((cause) => this.#listener.failed(cause));
    const { acknowledge, countDeliveries } = this.#reader.spec;
    // Until it is committed, a finished message would be counted in a crash that another causes.
    const atOnce = !acknowledge || (countDeliveries && this.#handovers.size === 0 && !this.#refused);
    this.#timer = setTimeout(run, atOnce ? 0 : COMMIT_DELAY);
  }

  /** Commits now, and returns whether the coordinator accepted the commit. */
  flush(): Promise<boolean> {
    return this.#mutex.run(() => this.#commit());
  }

  /** Like `flush`, for the final commit before leaving the group. */
  finish(): Promise<boolean> {
    this.#leaving = true;
    return this.flush();
  }

  async #commit(): Promise<boolean> {
    if (this.#signal.aborted) return true;
    const { spec } = this.#reader;
    const { acknowledge } = spec;
    const done = new Map([...this.#handovers].filter(([state, handover]) => this.#canRelease(state, handover)));
    const due = new Map<PartitionState, Commit>();
    for (const state of this.#reader.states.values()) {
      const offset = this.#offsetOf(state);
      // The final commit is made even without progress, in case a new member's initial offsets overwrote ours.
      const moved = offset !== state.committedOffset || done.has(state) || this.#leaving;
      if (!moved && !state.deliveryCounts) continue;
      const commit = commitOf(state, offset, spec);
      if (moved || commit.deliveries !== this.#committedCounts.get(state)) due.set(state, commit);
    }
    if (!acknowledge) for (const [state, { offset }] of due) state.limit = Math.min(state.limit, offset);
    const accepted = due.size === 0 || (await this.#listener.commit([...due.values()]));
    this.#refused = !accepted;
    if (accepted) {
      for (const [state, commit] of due) this.#markCommitted(state, commit);
      this.#release([...done].filter(([state, handover]) => this.#handovers.get(state) === handover));
      if (!acknowledge && due.size > 0) this.#reader.resume();
    }
    if (!accepted || this.#handovers.size > 0) this.schedule();
    return accepted;
  }

  #offsetOf(state: PartitionState): number {
    if (state.paused && this.#reader.spec.role === 'responder') return state.deliveredOffset;
    if (this.#reader.spec.acknowledge) return state.settledOffset;
    // At most once: commit records before delivering them, and uncommit the undelivered ones on a hand-over or close.
    return state.paused || this.#leaving ? state.deliveredOffset : state.fetchOffset;
  }

  #markCommitted(state: PartitionState, { offset, deliveries }: Commit): void {
    state.markCommitted(offset);
    if (state.deliveryCounts) this.#committedCounts.set(state, deliveries);
    if (!this.#reader.spec.acknowledge) state.limit = offset;
  }

  #canRelease({ unsettled: { size } }: PartitionState, handover: Handover): boolean {
    // A responder releases a partition at once and finishes its requests afterwards, so a slow one delays no others.
    if (this.#reader.spec.role === 'responder') return true;
    if (size < handover.unsettled) Object.assign(handover, { unsettled: size, idleSince: performance.now() });
    return size === 0 || performance.now() - handover.idleSince >= this.#handoverTimeout;
  }

  #release(handovers: readonly (readonly [PartitionState, Handover])[]): void {
    for (const [state] of handovers) {
      this.#handovers.delete(state);
      this.#reader.remove(state);
    }
    if (handovers.length > 0) this.#listener.released(handovers.map(([state]) => state));
  }
}
