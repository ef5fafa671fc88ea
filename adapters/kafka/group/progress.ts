import { hasWildcard, quote } from '../../../src/core/adapter/index.js';
import type { Cluster } from '../client/cluster.js';
import { keyOf, type Partition } from '../client/requests.js';
import type { PartitionReader } from '../consumer/partition-reader.js';
import type { PartitionState } from '../consumer/partition-state.js';
import { reportRestart } from '../consumer/reports.js';
import { Code } from '../errors.js';
import { commitOf } from './committer.js';
import type { Commit, Coordinator, Generation } from './coordinator.js';
import { parseCounts } from './offset-metadata.js';

/** The coordinator takes a commit without a member only while the group has none. */
const NO_MEMBER: Generation = { id: -1, memberId: '' };

/** Why a member gives up a partition with messages uncommitted, and the cure. */
const CAUSES = {
  evicted: [
    'Kafka dropped this member',
    'Raise "sessionTimeout" above the longest time for which the event loop is blocked',
  ],
  lost: ['this member lost its place', 'Make the handler idempotent, or set "dedupe"'],
  closed: [
    'this member closed before it could commit them, or behind an unfinished message',
    'Settle every message before closing, or set "dedupe"',
  ],
  handover: ['a rebalance could not wait for a handler', 'Raise "handoverTimeout"'],
  reassigned: [
    'another client leads the group, and waits for no hand-over',
    'Make the handler idempotent, or set "dedupe"',
  ],
  refused: [
    'Kafka refused to commit them',
    'Check this user\'s access to the topic, and the broker\'s "offset.metadata.max.bytes"',
  ],
} as const;

type Cause = keyof typeof CAUSES;

interface Reached {
  readonly topicId: string | undefined;
  readonly committed: number;
  readonly settled: number;
  /** How many messages lie between the two, and have not been reported. */
  unreported: number;
}

export interface ProgressMemo {
  /** How far the subscription's earlier members came in each partition. */
  reached?: Map<string, Reached>;
}

const isForTopic = (commit: Commit, topicId: string | undefined): boolean =>
  (commit.topicId ?? topicId) === (topicId ?? commit.topicId);

/**
 * Keeps what a member has finished but could not commit, and reports what is repeated all the same. Without that, a
 * handler that blocks the event loop for longer than the session would get the same message for ever.
 */
export class Progress {
  readonly #cluster: Cluster;
  readonly #coordinator: Coordinator;
  readonly #reader: PartitionReader;
  readonly #reached: Map<string, Reached>;
  #assigned = false;
  #ended = false;

  constructor(cluster: Cluster, coordinator: Coordinator, reader: PartitionReader) {
    const memo: ProgressMemo = reader.spec.memo;
    memo.reached ??= new Map();
    this.#cluster = cluster;
    this.#coordinator = coordinator;
    this.#reader = reader;
    this.#reached = memo.reached;
  }

  /** Starts to read a partition at the group's offset, or after what this subscription has finished beyond that. */
  resume(partition: Partition, topicId: string | undefined, found: Commit | undefined): PartitionState {
    const key = keyOf(partition);
    const commit = found && isForTopic(found, topicId) ? found : undefined;
    const committed = commit?.offset ?? 0;
    const remembered = this.#reached.get(key);
    const reached = remembered?.topicId === topicId ? remembered : undefined;
    this.#reached.delete(key);
    // An offset that has gone back was reset by somebody, and that wins.
    const offset = reached && committed >= reached.committed ? Math.max(committed, reached.settled) : committed;
    const state = this.#reader.add({ ...partition, topicId, offset });
    state.markCommitted(committed);
    const { countDeliveries, acknowledge } = this.#reader.spec;
    if (countDeliveries && acknowledge) state.deliveryCounts = parseCounts(commit?.deliveries);
    if (found && !commit) void reportRestart(this.#cluster, state, found.offset, 'topicId');
    else if (remembered && !reached) void reportRestart(this.#cluster, state, remembered.settled, 'topicId');
    else if (reached && committed > reached.settled) this.#reportReplayed(reached.unreported, 'lost');
    else if (reached) void reportRestart(this.#cluster, state, reached.settled, 'offset');
    else if (!found && this.#expectsOffset(partition))
      void reportRestart(this.#cluster, state, Number.POSITIVE_INFINITY, 'noOffset');
    return state;
  }

  /** Call this after each assignment. What an earlier member left in the other partitions goes to other members. */
  assignmentDone(): void {
    this.#assigned = true;
    for (const reached of this.#reached.values()) {
      this.#reportReplayed(reached.unreported, 'lost');
      reached.unreported = 0;
    }
  }

  /** Commits for a member that the group has dropped. Resolves with false if another member may have taken over. */
  async commitAsFormerMember(): Promise<boolean> {
    try {
      const commits = new Map((await this.#coordinator.committed()).map((commit) => [keyOf(commit), commit]));
      const due = new Map<PartitionState, Commit>();
      for (const [key, state] of this.#reader.states) {
        const commit = commits.get(key);
        const offset = commit && isForTopic(commit, state.topicId) ? commit.offset : 0;
        if (offset < state.committedOffset) continue;
        this.#reportReplayed(state.markCommitted(offset), 'evicted');
        if (offset <= state.settledOffset) due.set(state, commitOf(state, state.settledOffset, this.#reader.spec));
      }
      if (due.size === 0) return false;
      const refused = await this.#coordinator.commit(NO_MEMBER, [...due.values()]);
      for (const [state, { offset }] of due) if (!refused.has(keyOf(state))) state.markCommitted(offset);
      return due.size === this.#reader.states.size;
    } catch {
      // Mostly, the group has a member. Either way `end` reports what stays uncommitted.
      return false;
    }
  }

  /** Call this when the member can commit no more. The core reports the messages that are still unsettled. */
  end(cause: Cause): void {
    if (this.#ended) return;
    this.#ended = true;
    const { role, acknowledge } = this.#reader.spec;
    if (role !== 'subscriber') return;
    const states = [...this.#reader.states.values()];
    if (!acknowledge) {
      this.#reportUndelivered(states, cause);
      return;
    }
    let replayed = 0;
    for (const state of states) {
      const { topicId, committedOffset: committed, settledOffset: settled } = state;
      const finished = state.uncommitted.toArray().filter((offset) => !state.unsettled.has(offset));
      // After a lost connection the partition mostly comes back, and then these are not repeated.
      const unreported = cause === 'lost' ? finished.filter((offset) => offset < settled).length : 0;
      replayed += finished.length - unreported;
      this.#reached.set(keyOf(state), { topicId, committed, settled, unreported });
    }
    this.#reportReplayed(replayed, cause);
  }

  /** For partitions that the member gives up while it goes on. */
  reportReleased(states: readonly PartitionState[], cause: Cause): void {
    if (this.#reader.spec.role === 'subscriber' && !this.#reader.spec.acknowledge)
      this.#reportUndelivered(states, cause);
    for (const { uncommitted } of states) this.#reportReplayed(uncommitted.size, cause);
  }

  /** @param refused The error codes, by partition. A deleted topic is reported by the reader. */
  reportRefused(commits: readonly Commit[], refused: ReadonlyMap<string, number>): void {
    for (const commit of commits) {
      const state = this.#reader.states.get(keyOf(commit));
      if (!state || (refused.get(keyOf(commit)) ?? Code.unknownTopic) === Code.unknownTopic) continue;
      this.#reportReplayed(state.markCommitted(commit.offset), 'refused');
      if (!commit.deliveries) continue;
      const text = `Kafka refused the delivery counts for ${state}, so "maxDeliveries" has no effect there.`;
      this.#cluster.context.warn?.(`${text} ${CAUSES.refused[1]}.`, { key: `kafka counts refused ${state.topic}` });
    }
  }

  /** A wildcard's topics, and all but a topic's first partition, may well have appeared while the group was away. */
  #expectsOffset({ partition }: Partition): boolean {
    const { spec, topicPattern } = this.#reader;
    return !this.#assigned && partition === 0 && spec.role === 'subscriber' && !hasWildcard(topicPattern);
  }

  #reportReplayed(replayed: number, cause: Cause): void {
    if (replayed > 0) this.#warn(replayed, 'may be handled twice', cause, CAUSES[cause][1], 'replayed');
  }

  /** With `'at-most-once'`, what was fetched has been committed. */
  #reportUndelivered(states: readonly PartitionState[], cause: Cause): void {
    const dropped = states.reduce((sum, one) => sum + Math.max(0, one.committedOffset - one.deliveredOffset), 0);
    if (dropped > 0) this.#warn(dropped, 'are skipped', cause, "Use 'at-least-once' to keep them", 'dropped');
  }

  #warn(count: number, outcome: string, cause: Cause, cure: string, counter: 'replayed' | 'dropped'): void {
    const { groupId } = this.#coordinator;
    const what = `${count} message(s) on ${quote(this.#reader.spec.pattern)} for the group ${quote(groupId)}`;
    const details = { key: `kafka ${counter} ${cause} ${groupId}`, [counter]: count };
    this.#cluster.context.warn?.(`${what} ${outcome}, since ${CAUSES[cause][0]}. ${cure}.`, details);
  }
}
