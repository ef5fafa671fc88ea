import type { Consumer, ConsumerSpec, Receiver } from '../../../src/core/adapter/index.js';
import { MessagingError, quote, settlesWithin } from '../../../src/core/adapter/index.js';
import type { Cluster } from '../client/cluster.js';
import { ensureReadable } from '../consumer/ensure-readable.js';
import { toMessagingError } from '../errors.js';
import { GROUPS_TOPIC, topicPatternOf } from '../names.js';
import { GroupConsumer, type GroupMemo } from './group-consumer.js';
import { ensureRegistryTopic, findGroupId, OverlapError, patternGroupId } from './pattern-registry.js';

/** How long closing the connection waits for its members to leave their groups. */
const LEAVE_TIMEOUT = 1000;

/** Tracks one connection's group members, and chooses the consumer group that each of them joins. */
export class Groups {
  readonly #cluster: Cluster;
  readonly #members = new Set<GroupConsumer>();

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  async consume(group: string, spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    const memo: GroupMemo = spec.memo;
    // Responders get a consumer group for each pattern, so that one channel's joins do not rebalance another's.
    if (spec.role === 'responder') memo.groupId = patternGroupId(group, spec.pattern);
    else if (memo.groupId === undefined) Object.assign(memo, await findGroupId(this.#cluster, group, spec.pattern));
    return this.#join(group, spec, receiver);
  }

  /** Joins the group briefly to register a new pattern, because only a member may commit for a group with members. */
  async declare(pattern: string, group: string): Promise<void> {
    const memo = await findGroupId(this.#cluster, group, pattern);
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
    if (member.registered) return;
    const text = `Kafka cannot keep ${quote(pattern)} for the group ${quote(group)}, since no topic matches it yet.`;
    throw new MessagingError(
      'UNSUPPORTED',
      `${text} Create one, or a topic "${GROUPS_TOPIC}" that this user may read.`,
    );
  }

  async leaveAll(): Promise<void> {
    await settlesWithin(Promise.all([...this.#members].map((member) => member.leave())), LEAVE_TIMEOUT);
  }

  async #join(group: string, spec: ConsumerSpec, receiver?: Receiver): Promise<GroupConsumer> {
    const memo: GroupMemo = spec.memo;
    await Promise.all([
      ensureReadable(this.#cluster, topicPatternOf(spec.pattern, this.#cluster.settings.topicLevels)),
      spec.role === 'subscriber' && ensureRegistryTopic(this.#cluster),
    ]);
    const member = new GroupConsumer(this.#cluster, memo.groupId as string, spec, receiver);
    this.#members.add(member);
    member.left.then(() => this.#members.delete(member));
    try {
      await member.open();
      return member;
    } catch (error) {
      await member.leave();
      if (!(error instanceof OverlapError) || memo.groupId !== group) {
        throw toMessagingError(`the consumer group ${quote(memo.groupId as string)} on ${quote(spec.pattern)}`, error);
      }
      memo.groupId = patternGroupId(group, spec.pattern);
      return this.#join(group, spec, receiver);
    }
  }
}
