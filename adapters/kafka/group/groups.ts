import {
  type Consumer,
  type ConsumerSpec,
  quote,
  type Receiver,
  settlesWithin,
} from '../../../src/core/adapter/index.js';
import type { Cluster } from '../client/cluster.js';
import { makeReadable } from '../consumer/ensure-readable.js';
import { refusal } from '../errors.js';
import { topicPatternOf } from '../names.js';
import { type GroupMemo, Member } from './group-consumer.js';
import { cannotRemember, Ledger, Overlap, ownGroupId } from './pattern-registry.js';

/** How long closing the connection waits for the coordinators to hear that its members have gone. */
const LEAVE_TIMEOUT = 1000;

/** One connection's group members, and which consumer group each of them joins. */
export class Groups {
  readonly #cluster: Cluster;
  readonly #ledger: Ledger;
  readonly #members = new Set<Member>();

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
    this.#ledger = new Ledger(cluster);
  }

  async consume(group: string, spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    const memo: GroupMemo = spec.memo;
    // So that responders on different channels do not rebalance each other.
    if (spec.role === 'responder') memo.groupId = ownGroupId(group, spec.pattern);
    else if (memo.groupId === undefined) Object.assign(memo, await this.#ledger.locate(group, spec.pattern));
    return this.#join(group, spec, receiver);
  }

  /** Only a member may commit for a group that has members, so a new pattern is declared by joining for a moment. */
  async declare(pattern: string, group: string): Promise<void> {
    const memo = await this.#ledger.locate(group, pattern);
    if (memo.begun) return;
    const spec = {
      role: 'subscriber',
      pattern,
      exclusive: false,
      from: 'latest',
      prefetch: 1,
      acknowledge: true,
    } as const;
    const member = await this.#join(group, { ...spec, memo });
    await member.leave();
    if (!member.remembered) throw cannotRemember(pattern, group);
  }

  async leaveAll(): Promise<void> {
    await settlesWithin(Promise.all([...this.#members].map((member) => member.leave())), LEAVE_TIMEOUT);
  }

  async #join(group: string, spec: ConsumerSpec, receiver?: Receiver): Promise<Member> {
    const memo: GroupMemo = spec.memo;
    await Promise.all([
      makeReadable(this.#cluster, topicPatternOf(spec.pattern, this.#cluster.settings.topicLevels)),
      spec.role === 'subscriber' && this.#ledger.prepare(),
    ]);
    const member = new Member(this.#cluster, memo.groupId as string, spec, receiver);
    this.#members.add(member);
    member.left.then(() => this.#members.delete(member));
    try {
      await member.open();
      return member;
    } catch (error) {
      await member.leave();
      if (!(error instanceof Overlap) || memo.groupId !== group) {
        throw refusal(`the consumer group ${quote(memo.groupId as string)} on ${quote(spec.pattern)}`, error);
      }
      memo.groupId = ownGroupId(group, spec.pattern);
      return this.#join(group, spec, receiver);
    }
  }
}
