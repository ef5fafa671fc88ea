/**
 * Each pattern of a group is a queue of its own. So when a pattern is replaced by one that overlaps it, the messages
 * that waited for the old one reach nobody. This finds them, when the new pattern is first served.
 */
import { Matcher, matches, quote, reasonOf, sleep } from '../../../src/core/adapter/index.js';
import { Backoff } from '../../../src/core/async/backoff.js';
import type { Address } from '../../shared/network.js';
import type { Cluster } from '../client/cluster.js';
import { keyOf } from '../client/requests.js';
import type { Position } from '../consumer/partition-state.js';
import { Code, checkCode } from '../errors.js';
import { channelOf, topicPatternOf } from '../names.js';
import { decodeSubscription, type PatternInfo } from './consumer-protocol.js';
import { Coordinator } from './coordinator.js';
import { patternGroupId, patternOffsets, patternsIn } from './pattern-registry.js';

/** The first delay gives a program that uses both patterns time to subscribe to the other. */
const RECHECK = new Backoff({ delay: 1000, maxDelay: 30_000 });

export interface NewPattern extends Pick<PatternInfo, 'pattern' | 'from'> {
  readonly group: string;
  /** Whether this connection has subscribed to another pattern of the group, or declared it, in the meantime. */
  wasAskedFor(pattern: string): boolean;
}

interface OldQueue {
  readonly pattern: string;
  readonly coordinator: Coordinator;
  /** The part of each partition that the new pattern will not read. */
  readonly ranges: readonly (Position & { readonly start: number })[];
}

/** Resolves after a first look. It goes on looking while the old pattern has both members and a backlog. */
export async function watchOldPatterns(cluster: Cluster, added: NewPattern): Promise<void> {
  const failed = (cause: unknown): void => {
    if (cluster.halted.aborted) return;
    const text = `Cannot tell whether messages wait for another pattern of the group ${quote(added.group)}`;
    const cure = `If ${quote(added.pattern)} replaces one, check its lag with Kafka's tools`;
    cluster.context.warn?.(`${text}: ${reasonOf(cause)}. ${cure}.`, { key: `kafka old patterns ${added.group}` });
  };
  try {
    for (const queue of await overlappingQueues(cluster, added)) {
      watch(cluster, added, queue, await look(queue)).catch(failed);
    }
  } catch (cause) {
    failed(cause);
  }
}

type Look = { readonly waiting: number; readonly served: boolean };

async function watch(cluster: Cluster, added: NewPattern, queue: OldQueue, first: Look): Promise<void> {
  const { halted } = cluster;
  let latest = first;
  for (let looks = 1; latest.waiting > 0; looks++) {
    // In a rolling update the old pattern's members are still there at first, and may leave before they have finished.
    await sleep(RECHECK.after(looks), halted);
    if (added.wasAskedFor(queue.pattern)) return;
    const before = latest;
    latest = halted.aborted
      ? latest
      : await look(queue).catch((cause) => (halted.aborted ? before : Promise.reject(cause)));
    if (halted.aborted || !latest.served) break;
  }
  if (latest.waiting === 0 || latest.served) return;
  const [old, group] = [quote(queue.pattern), quote(added.group)];
  const count = `${cluster.settings.topicLevels === undefined ? '' : 'Up to '}${latest.waiting} message(s)`;
  const text = `${count} wait for the group ${group} on ${old}, which has no member, and ${quote(added.pattern)} will not get them.`;
  const cure = `Subscribe the group to ${old} until they are handled; its consumer group is ${quote(queue.coordinator.groupId)}.`;
  cluster.context.warn?.(`${text} ${cure}`, { key: `kafka backlog ${added.group} ${queue.pattern}` });
}

async function overlappingQueues(cluster: Cluster, { group, pattern, from }: NewPattern): Promise<OldQueue[]> {
  const matcher = new Matcher<string>();
  matcher.add(pattern, pattern);
  const overlaps = (other: string): boolean => other !== pattern && matcher.overlaps(other);
  const coordinatorOf = (groupId: string): Coordinator => new Coordinator(cluster, groupId, cluster.halted);
  const shared = coordinatorOf(group);
  const registered = [...patternsIn(await shared.committed())].filter((other) => other !== pattern);
  // A pattern gets a consumer group of its own only beside another, so a group's first needs no list of groups.
  if (registered.length === 0) return [];
  const prefix = patternGroupId(group, '');
  const separate = (await listGroups(cluster)).filter((id) => id.startsWith(prefix));
  const others = [
    ...registered.map((other) => ({ pattern: other, coordinator: shared })),
    ...separate.map((id) => ({ pattern: id.slice(prefix.length), coordinator: coordinatorOf(id) })),
  ];
  const topicPattern = topicPatternOf(pattern, cluster.settings.topicLevels);
  const isReread = ({ topic }: Position): boolean => from === 'earliest' && matches(topicPattern, channelOf(topic));
  const queues: OldQueue[] = [];
  for (const other of others.filter((one) => overlaps(one.pattern))) {
    const starts = byPartition(await patternOffsets(cluster, other.pattern, 'earliest'));
    const ends = (await patternOffsets(cluster, other.pattern, 'latest')).filter((end) => !isReread(end));
    queues.push({ ...other, ranges: ends.map((end) => ({ ...end, start: starts.get(keyOf(end))?.offset ?? 0 })) });
  }
  return queues;
}

const byPartition = (all: readonly Position[]): Map<string, Position> => new Map(all.map((one) => [keyOf(one), one]));

async function look({ pattern, coordinator, ranges }: OldQueue): Promise<Look> {
  // Members first: one that leaves commits before it does.
  const { groups } = await coordinator.call('DescribeGroups', { groupIds: [coordinator.groupId] });
  for (const { errorCode } of groups) if (errorCode !== Code.groupNotFound) checkCode(errorCode);
  // A member counts if its pattern is unknown: it is a third-party client, or the group is rebalancing.
  const served = groups
    .flatMap(({ members }) => members)
    .some(
      ({ memberMetadata: bytes }) =>
        !bytes?.length || (decodeSubscription(bytes).patternInfo?.pattern ?? pattern) === pattern,
    );
  const commits = byPartition(await coordinator.committed());
  let waiting = 0;
  for (const range of ranges) {
    const commit = commits.get(keyOf(range));
    const committed = commit && (commit.topicId ?? range.topicId) === range.topicId ? commit.offset : 0;
    waiting += Math.max(0, range.offset - Math.max(range.start, committed));
  }
  return { waiting, served };
}

/** Each broker lists the groups that it coordinates. */
async function listGroups(cluster: Cluster): Promise<string[]> {
  const ask = async (broker: Address): Promise<string[]> => {
    const socket = await cluster.connect(broker, cluster.signal);
    // The connection does not depend on this broker.
    socket.onDisconnect = () => {};
    const { errorCode, groups } = await socket.call('ListGroups', undefined).finally(() => socket.close());
    checkCode(errorCode);
    return groups.map(({ groupId }) => groupId);
  };
  return (await Promise.all(cluster.metadata.brokers.map(ask))).flat();
}
