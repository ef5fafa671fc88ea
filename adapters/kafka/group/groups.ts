import type { Consumer, ConsumerSpec, Receiver } from '../../../src/core/adapter/index.js';
import { MessagingError, quote, settlesWithin } from '../../../src/core/adapter/index.js';
import type { Cluster } from '../client/cluster.js';
import { ensureReadable } from '../consumer/ensure-readable.js';
import { toMessagingError } from '../errors.js';
import { GROUPS_TOPIC, topicPatternOf } from '../names.js';
import { watchOldPatterns } from './abandoned-backlog.js';
import { GroupConsumer, type GroupMemo } from './group-consumer.js';
import { ensureRegistryTopic, findGroupId, OverlapError, patternGroupId } from './pattern-registry.js';

/** How long closing the connection waits for its members to leave their groups. */
const LEAVE_TIMEOUT = 1000;
/** How long a new pattern waits for the first look at the group's other patterns. */
const LOOK_TIMEOUT = 2000;
const MAX_ASKED_FOR = 1000;

function cannotKeep(pattern: string, group: string): string {
  const text = `Kafka cannot keep ${quote(pattern)} for the group ${quote(group)}, since no topic matches it yet.`;
  return `${text} Create one, or a topic "${GROUPS_TOPIC}" that this user may read.`;
}

/** Tracks one connection's group members, and chooses the consumer group that each of them joins. */
export class Groups {
  readonly #cluster: Cluster;
  readonly #members = new Set<GroupConsumer>();
  /** When each group and pattern was last subscribed to or declared: infinity while that is under way. */
  readonly #askedFor = new Map<string, number>();

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  async consume(group: string, spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    const memo: GroupMemo = spec.memo;
    // Responders get a consumer group for each pattern, so that one channel's joins do not rebalance another's.
    if (spec.role === 'responder') memo.groupId = patternGroupId(group, spec.pattern);
    if (memo.groupId !== undefined) return this.#join(group, spec, receiver);
    return this.#askFor(group, spec, memo, async () => {
      const member = await this.#join(group, spec, receiver);
      if (!member.registered) this.#cluster.context.warn?.(cannotKeep(spec.pattern, group));
      return member;
    });
  }

  async declare(pattern: string, group: string): Promise<void> {
    const memo: GroupMemo & ConsumerSpec['memo'] = {};
    await this.#askFor(group, { pattern, from: 'latest' }, memo, async () => {
      if (!memo.begun) await this.#register(pattern, group, memo);
    });
  }

  async leaveAll(): Promise<void> {
    await settlesWithin(Promise.all([...this.#members].map((member) => member.leave())), LEAVE_TIMEOUT);
  }

  /** Finds the consumer group for `work` to join. If the pattern is new, looks for a backlog that it leaves behind. */
  async #askFor<T>(
    group: string,
    { pattern, from }: Pick<ConsumerSpec, 'pattern' | 'from'>,
    memo: GroupMemo,
    work: () => Promise<T>,
  ): Promise<T> {
    const began = performance.now();
    const key = patternGroupId(group, pattern);
    this.#askedFor.set(key, Number.POSITIVE_INFINITY);
    try {
      Object.assign(memo, await findGroupId(this.#cluster, group, pattern));
      const wasAskedFor = (other: string): boolean => (this.#askedFor.get(patternGroupId(group, other)) ?? 0) > began;
      const looked = memo.begun ? undefined : watchOldPatterns(this.#cluster, { group, pattern, from, wasAskedFor });
      // Waits briefly, so that a program that closes at once is warned too.
      if (looked) await settlesWithin(looked, LOOK_TIMEOUT);
      return await work();
    } finally {
      this.#askedFor.delete(key);
      this.#askedFor.set(key, performance.now());
      if (this.#askedFor.size > MAX_ASKED_FOR) this.#askedFor.delete(this.#askedFor.keys().next().value as string);
    }
  }

  /** Joins the group briefly to register a new pattern, because only a member may commit for a group with members. */
  async #register(pattern: string, group: string, memo: ConsumerSpec['memo']): Promise<void> {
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
    if (!member.registered) throw new MessagingError('UNSUPPORTED', cannotKeep(pattern, group));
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
