import type { Consumer, ConsumerSpec, Receiver } from '../../../src/core/adapter/index.js';
import { deferred, MessagingError, onAbort, quote, sleep } from '../../../src/core/adapter/index.js';
import type { Cluster } from '../client/cluster.js';
import { keyOf, type Partition } from '../client/requests.js';
import { PartitionReader } from '../consumer/partition-reader.js';
import type { Position } from '../consumer/partition-state.js';
import { Code, hasErrorCode, toMessagingError } from '../errors.js';
import { GROUPS_TOPIC } from '../names.js';
import { Committer } from './committer.js';
import type { Assignment, PatternInfo, Subscription } from './consumer-protocol.js';
import { type Commit, Coordinator, type Generation } from './coordinator.js';
import { DeliveryCounter } from './delivery-counter.js';
import { finishAfterEviction } from './eviction.js';
import { isRebalancing, type MemberMemo, Membership } from './membership.js';
import { patternOffsets, registerPattern } from './pattern-registry.js';
import { Progress, type ProgressMemo } from './progress.js';

/** How long the final commit waits for a rebalance to end. The core allows `close` five seconds. */
const FINAL_COMMIT_TIMEOUT = 3000;

export interface GroupMemo extends MemberMemo, ProgressMemo {
  groupId?: string;
  begun?: boolean;
  /** When the group began to serve the pattern, if this subscription began it at new messages. */
  since?: number;
}

/** A member of a consumer group. Without a receiver it reads nothing, and only registers its pattern. */
export class GroupConsumer implements Consumer {
  /** False if the pattern could not be recorded in any of the group's offsets. */
  registered = true;
  readonly #cluster: Cluster;
  readonly #spec: ConsumerSpec;
  readonly #memo: GroupMemo;
  readonly #receiver: Receiver | undefined;
  readonly #scope: AbortController;
  readonly #coordinator: Coordinator;
  readonly #membership: Membership;
  readonly #reader: PartitionReader;
  readonly #committer: Committer;
  readonly #progress: Progress;
  /** Aborts when deliveries can no longer be settled. After an eviction, that is later than `#scope`. */
  readonly #ended: AbortController;
  readonly #opened = deferred();
  readonly #left = deferred();
  /** Resolves once the member has left the group. */
  readonly left = this.#left.promise;
  /** The topics in the latest subscription, each with its id and partition count, to detect a change. */
  #subscribedTopics = new Map<string, string>();
  /** For responders: the end offsets before the join, so that requests published during the join are answered. */
  #logEnds: Position[] | undefined;
  #open = false;
  #evicted = false;

  constructor(cluster: Cluster, groupId: string, spec: ConsumerSpec, receiver?: Receiver) {
    this.#cluster = cluster;
    this.#spec = spec;
    this.#memo = spec.memo;
    this.#receiver = receiver;
    this.#scope = cluster.scope();
    this.#coordinator = new Coordinator(cluster, groupId, this.#scope.signal);
    this.#membership = new Membership(cluster, this.#coordinator, this.#memo, {
      prepare: () => this.#prepare(),
      subscription: () => this.#subscription(),
      assigned: (assignment, generation) => this.#assigned(assignment, generation),
      memberIdReset: () => this.#memberIdReset(),
      failed: (cause) => this.#fail(cause),
    });
    this.#reader = new PartitionReader(cluster, spec, {
      deliver: (delivery, state) => (counter ? counter.add(delivery, state) : receiver?.deliver(delivery)),
      topicChanged: (name) =>
        receiver && this.#subscribedTopics.get(name) !== this.#fingerprintOf(name) && this.#membership.rejoin(),
      progressed: () => this.#committer.schedule(),
      // The commit saves what has been finished, and shows whether the group has dropped this member meanwhile.
      blocked: () => this.#commitBeforeDelivering(),
    });
    this.#committer = new Committer(this.#reader, cluster.settings.handoverTimeout, this.#scope.signal, {
      commit: (commits) => this.#commit(commits),
      released: (states) => {
        this.#progress.reportReleased(states, 'handover');
        this.#membership.rejoin();
      },
      failed: (cause) => this.#fail(cause),
    });
    const counter =
      spec.countDeliveries && this.#redelivers
        ? new DeliveryCounter(this.#reader, cluster.settings.handoverTimeout, {
            commit: () => this.#committer.flush(),
            deliver: (delivery) => receiver?.deliver(delivery),
            failed: (cause) => this.#fail(cause),
          })
        : undefined;
    this.#progress = new Progress(cluster, this.#coordinator, this.#reader);
    this.#ended = cluster.scope(cluster.halted);
    onAbort(this.#ended.signal, () => this.#progress.end(this.#evicted ? 'evicted' : 'lost'));
  }

  /** Resolves when every later message will reach the group. If it rejects, the member has left. */
  open(): Promise<void> {
    onAbort(this.#scope.signal, () => this.#opened.reject(new MessagingError('CONNECTION', 'The connection closed.')));
    this.#membership.start();
    return this.#opened.promise;
  }

  async stop(): Promise<void> {
    this.#reader.stop();
  }

  async close(): Promise<void> {
    this.#reader.stop();
    const deadline = performance.now() + FINAL_COMMIT_TIMEOUT;
    try {
      while (!(await this.#committer.finish()) && performance.now() < deadline) await sleep(25, this.#scope.signal);
    } catch (cause) {
      // Whatever the cause, `end` reports the messages that stay uncommitted.
      this.#evicted ||= hasErrorCode(cause, Code.unknownMemberId);
    }
    if (this.#evicted && this.#redelivers) await this.#progress.commitAsFormerMember();
    this.#progress.end(this.#evicted ? 'evicted' : 'closed');
    await this.leave();
  }

  /** Leaves the group without committing. It never rejects. */
  leave(): Promise<void> {
    this.#ended.abort();
    return this.#stopMembership();
  }

  #stopMembership(): Promise<void> {
    if (!this.#scope.signal.aborted) {
      this.#reader.stop();
      this.#scope.abort();
      this.#leaveGroup().then(this.#left.resolve);
    } else if (this.#cluster.signal.aborted) {
      this.#left.resolve();
    }
    return this.left;
  }

  async #leaveGroup(): Promise<void> {
    await this.#membership.leave();
    if (!this.#isResponder || this.#cluster.signal.aborted) return;
    // The last responder deletes the group. The coordinator refuses this while the group has another member.
    await this.#coordinator.call('DeleteGroups', [this.#coordinator.groupId]).catch(() => {});
  }

  get #isResponder(): boolean {
    return this.#spec.role === 'responder';
  }

  get #redelivers(): boolean {
    return !this.#isResponder && this.#spec.acknowledge;
  }

  get #patternInfo(): PatternInfo {
    return { pattern: this.#spec.pattern, from: this.#spec.from, begun: this.#memo.begun === true };
  }

  #fingerprintOf(name: string): string | undefined {
    const topic = this.#cluster.metadata.get(name);
    return topic && `${topic.id} ${topic.leaders.length}`;
  }

  async #prepare(): Promise<void> {
    if (this.#isResponder && !this.#memo.begun) {
      this.#logEnds ??= await patternOffsets(this.#cluster, this.#spec.pattern, 'latest');
    }
    // Commit first, because a third-party leader reassigns our partitions without waiting for a hand-over.
    await this.#committer.flush();
    await this.#cluster.metadata.matching(this.#reader.topicPattern);
  }

  #subscription(): Subscription {
    const { exclusive } = this.#spec;
    const wanted = this.#receiver ? this.#cluster.metadata.cachedMatching(this.#reader.topicPattern) : [];
    this.#subscribedTopics = new Map(wanted.map(({ name }) => [name, this.#fingerprintOf(name) as string]));
    const topics = new Map(wanted.map(({ name, leaders }) => [name, leaders.length]));
    // Keeps the list of patterns alive: in an active group, only the offsets of unsubscribed topics expire.
    if (this.#receiver && !this.#isResponder && this.#cluster.metadata.get(GROUPS_TOPIC)) topics.set(GROUPS_TOPIC, 0);
    return { topics, owned: [...this.#reader.states.values()], exclusive, patternInfo: this.#patternInfo };
  }

  async #assigned({ partitions, groupPatterns }: Assignment, generation: Generation): Promise<void> {
    const assigned = partitions.filter(({ topic }) => this.#subscribedTopics.has(topic));
    if (!groupPatterns) {
      const kept = new Set(assigned.map(keyOf));
      const taken = [...this.#reader.states.values()].filter((state) => !kept.has(keyOf(state)));
      for (const state of taken) this.#reader.remove(state);
      this.#progress.reportReleased(taken, 'reassigned');
    }
    this.#committer.keepOnly(assigned);
    if (!this.#memo.begun) await this.#initializeOffsets(groupPatterns ?? [this.#patternInfo], generation);
    await this.#addPartitions(assigned.filter((partition) => !this.#reader.states.has(keyOf(partition))));
    this.#progress.assignmentDone();
    this.#open = true;
    this.#opened.resolve();
  }

  async #initializeOffsets(groupPatterns: readonly PatternInfo[], generation: Generation): Promise<void> {
    const { pattern } = this.#spec;
    if (!this.#isResponder) {
      if (this.#spec.from === 'latest') this.#memo.since ??= Date.now();
      this.registered = await registerPattern(this.#cluster, this.#coordinator, generation, pattern, groupPatterns);
    } else if (this.#logEnds?.length && !groupPatterns.some(({ begun }) => begun)) {
      // This is the first responder, so skip the stale requests that earlier ones left.
      const commits = this.#logEnds.map((end) => ({ ...end, patterns: [pattern] }));
      await this.#coordinator.commit(generation, commits);
    }
    this.#memo.begun = true;
  }

  async #addPartitions(partitions: readonly Partition[]): Promise<void> {
    if (partitions.length === 0) return;
    const commits = new Map((await this.#coordinator.committed()).map((commit) => [keyOf(commit), commit]));
    if (this.#ended.signal.aborted) return;
    let ahead = false;
    for (const partition of partitions) {
      const topic = this.#cluster.metadata.get(partition.topic);
      // The topic has changed since we joined, so another rebalance is coming.
      if (topic?.leaders[partition.partition] === undefined) continue;
      const commit = commits.get(keyOf(partition));
      const state = this.#progress.resume(partition, topic.id, commit);
      if (!commit) state.expectedSince = this.#memo.since;
      this.#committer.track(state);
      ahead ||= state.fetchOffset > state.committedOffset;
    }
    // The next message may block the event loop again, and other members must then start after the finished ones.
    if (ahead) this.#commitBeforeDelivering();
  }

  #commitBeforeDelivering(): void {
    this.#reader.holdUntil(this.#committer.flush().catch((cause) => this.#fail(cause)));
  }

  async #commit(commits: readonly Commit[]): Promise<boolean> {
    try {
      const refused = await this.#coordinator.commit(this.#membership.generation as Generation, commits);
      if (refused.size > 0) this.#progress.reportRefused(commits, refused);
      return true;
    } catch (error) {
      if (isRebalancing(error)) return false;
      throw error;
    }
  }

  /** A responder that lost its member id may be the group's first member again, and must then skip stale requests. */
  #memberIdReset(): void {
    if (this.#isResponder) this.#memo.begun = false;
  }

  #fail(cause: unknown): void {
    if (this.#scope.signal.aborted) return;
    const group = `the group ${quote(this.#coordinator.groupId)}`;
    const text = `Kafka has dropped this member from ${group}. If the event loop was blocked, raise "sessionTimeout".`;
    const evicted = hasErrorCode(cause, Code.unknownMemberId) && new MessagingError('CONNECTION', text, { cause });
    this.#opened.reject(evicted || cause);
    this.#evicted = evicted !== false;
    const giveUp = (): void => {
      void this.leave();
      if (this.#open) this.#receiver?.lost(evicted || toMessagingError(group, cause));
    };
    if (evicted && this.#open && this.#redelivers) {
      void this.#stopMembership();
      void finishAfterEviction(this.#reader, this.#progress, this.#cluster.settings, this.#ended.signal, giveUp);
    } else {
      giveUp();
    }
  }
}
