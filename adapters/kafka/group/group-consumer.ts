import {
  type Consumer,
  type ConsumerSpec,
  deferred,
  MessagingError,
  onAbort,
  quote,
  type Receiver,
  sleep,
} from '../../../src/core/adapter/index.js';
import type { Cluster } from '../client/cluster.js';
import { keyOf, type Partition } from '../client/requests.js';
import { Reader } from '../consumer/partition-reader.js';
import type { Position } from '../consumer/partition-state.js';
import { Code, hasErrorCode, refusal } from '../errors.js';
import { GROUPS_TOPIC } from '../names.js';
import { Committer } from './committer.js';
import type { Assignment, Claim, Subscription } from './consumer-protocol.js';
import { type Commit, Coordinator, type Generation } from './coordinator.js';
import { isRebalancing, type MemberMemo, Membership } from './membership.js';
import { Ledger } from './pattern-registry.js';

/** How long a parting commit waits for a rebalance to end. The core waits five seconds for us. */
const PARTING_TIME = 3000;

export interface GroupMemo extends MemberMemo {
  groupId?: string;
  begun?: boolean;
}

/** A consumer in a consumer group. Without a receiver it reads nothing, and only makes the group begin. */
export class Member implements Consumer {
  /** False if nothing in the cluster says that the group serves this pattern. */
  remembered = true;
  readonly #cluster: Cluster;
  readonly #spec: ConsumerSpec;
  readonly #memo: GroupMemo;
  readonly #receiver: Receiver | undefined;
  readonly #scope: AbortController;
  readonly #ledger: Ledger;
  readonly #coordinator: Coordinator;
  readonly #membership: Membership;
  readonly #reader: Reader;
  readonly #committer: Committer;
  readonly #opened = deferred();
  readonly #left = deferred();
  /** Resolves once the member has left the group. */
  readonly left = this.#left.promise;
  /** The topics in the latest subscription, each with its id and size. */
  #announced = new Map<string, string>();
  /** For responders: where the topics ended before the join, so that requests made during it are answered. */
  #ends: Position[] | undefined;
  #open = false;

  constructor(cluster: Cluster, groupId: string, spec: ConsumerSpec, receiver?: Receiver) {
    this.#cluster = cluster;
    this.#spec = spec;
    this.#memo = spec.memo;
    this.#receiver = receiver;
    this.#scope = cluster.scope();
    this.#ledger = new Ledger(cluster);
    this.#coordinator = new Coordinator(cluster, groupId, this.#scope.signal);
    this.#membership = new Membership(cluster, this.#coordinator, this.#memo, {
      prepare: () => this.#prepare(),
      subscription: () => this.#subscription(),
      assigned: (assignment, generation) => this.#assigned(assignment, generation),
      forgotten: () => this.#forgotten(),
      failed: (cause) => this.#fail(cause),
    });
    this.#reader = new Reader(cluster, spec, {
      deliver: (delivery) => receiver?.deliver(delivery),
      topicChanged: (name) =>
        receiver && this.#announced.get(name) !== this.#shapeOf(name) && this.#membership.rejoin(),
      progressed: () => this.#committer.schedule(),
    });
    this.#committer = new Committer(this.#reader, spec, cluster.settings.handoverTimeout, this.#scope.signal, {
      commit: (commits) => this.#commit(commits),
      released: () => this.#membership.rejoin(),
      failed: (cause) => this.#fail(cause),
    });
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
    const deadline = performance.now() + PARTING_TIME;
    try {
      while (!(await this.#committer.finish()) && performance.now() < deadline) await sleep(25, this.#scope.signal);
    } finally {
      await this.leave();
    }
  }

  /** Leaves the group without committing. It never rejects. */
  leave(): Promise<void> {
    if (!this.#scope.signal.aborted) {
      this.#reader.stop();
      this.#scope.abort();
      this.#sayGoodbye().then(this.#left.resolve);
    } else if (this.#cluster.signal.aborted) {
      this.#left.resolve();
    }
    return this.left;
  }

  async #sayGoodbye(): Promise<void> {
    await this.#membership.leave();
    if (!this.#transient || this.#cluster.signal.aborted) return;
    // The coordinator refuses this while the group has another member.
    await this.#coordinator.call('DeleteGroups', [this.#coordinator.groupId]).catch(() => {});
  }

  get #transient(): boolean {
    return this.#spec.role === 'responder';
  }

  get #claim(): Claim {
    return { pattern: this.#spec.pattern, from: this.#spec.from, begun: this.#memo.begun === true };
  }

  #shapeOf(name: string): string | undefined {
    const topic = this.#cluster.metadata.get(name);
    return topic && `${topic.id} ${topic.leaders.length}`;
  }

  async #prepare(): Promise<void> {
    const { pattern } = this.#spec;
    if (this.#transient && !this.#memo.begun) this.#ends ??= await this.#ledger.survey(pattern, 'latest');
    // In case a foreign leader gives our partitions away without waiting.
    await this.#committer.flush();
    await this.#cluster.metadata.matching(this.#reader.topicPattern);
  }

  #subscription(): Subscription {
    const { exclusive } = this.#spec;
    const wanted = this.#receiver ? this.#cluster.metadata.known(this.#reader.topicPattern) : [];
    this.#announced = new Map(wanted.map(({ name }) => [name, this.#shapeOf(name) as string]));
    const topics = new Map(wanted.map(({ name, leaders }) => [name, leaders.length]));
    // While a group has members, the broker lets only the offsets of topics that none subscribes to expire.
    if (this.#receiver && !this.#transient && this.#cluster.metadata.get(GROUPS_TOPIC)) topics.set(GROUPS_TOPIC, 0);
    return { topics, owned: [...this.#reader.cursors.values()], exclusive, claim: this.#claim };
  }

  async #assigned({ partitions, claims }: Assignment, generation: Generation): Promise<void> {
    const ours = partitions.filter(({ topic }) => this.#announced.has(topic));
    if (!claims) {
      const kept = new Set(ours.map(keyOf));
      for (const [key, cursor] of this.#reader.cursors) if (!kept.has(key)) this.#reader.remove(cursor);
    }
    this.#committer.keepOnly(ours);
    if (!this.#memo.begun) await this.#begin(claims ?? [this.#claim], generation);
    await this.#take(ours.filter((partition) => !this.#reader.cursors.has(keyOf(partition))));
    this.#open = true;
    this.#opened.resolve();
  }

  async #begin(claims: readonly Claim[], generation: Generation): Promise<void> {
    const { pattern } = this.#spec;
    if (!this.#transient) {
      this.remembered = await this.#ledger.begin(this.#coordinator, generation, pattern, claims);
    } else if (this.#ends?.length && !claims.some(({ begun }) => begun)) {
      // Whatever earlier responders left is stale.
      const commits = this.#ends.map((end) => ({ ...end, patterns: [pattern] }));
      await this.#coordinator.commit(generation, commits);
    }
    this.#memo.begun = true;
  }

  async #take(partitions: readonly Partition[]): Promise<void> {
    if (partitions.length === 0) return;
    const commits = new Map((await this.#coordinator.committed()).map((commit) => [keyOf(commit), commit]));
    for (const partition of partitions) {
      const topic = this.#cluster.metadata.get(partition.topic);
      // Our view of the topic has changed, so another rebalance is on its way.
      if (topic?.leaders[partition.partition] === undefined) continue;
      const commit = commits.get(keyOf(partition));
      const valid = commit && (commit.topicId ?? topic.id) === (topic.id ?? commit.topicId);
      this.#committer.adopt(this.#reader.add({ ...partition, topicId: topic.id, offset: valid ? commit.offset : 0 }));
    }
  }

  async #commit(commits: readonly Commit[]): Promise<boolean> {
    try {
      // A refusal for one partition means a deleted or forbidden topic, which fetching reports.
      await this.#coordinator.commit(this.#membership.generation as Generation, commits);
      return true;
    } catch (error) {
      if (isRebalancing(error)) return false;
      throw error;
    }
  }

  /** The responders' group has done without us, so we may be its first member again. */
  #forgotten(): void {
    if (this.#transient) this.#memo.begun = false;
  }

  #fail(cause: unknown): void {
    if (this.#scope.signal.aborted) return;
    const group = `the group ${quote(this.#coordinator.groupId)}`;
    const text = `Kafka has dropped this member from ${group}. If the event loop was blocked, raise "sessionTimeout".`;
    const evicted = hasErrorCode(cause, Code.unknownMember) && new MessagingError('CONNECTION', text, { cause });
    this.#opened.reject(evicted || cause);
    void this.leave();
    if (this.#open) this.#receiver?.lost(evicted || refusal(group, cause));
  }
}
