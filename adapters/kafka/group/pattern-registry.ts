/**
 * Records which patterns a group serves, and commits their initial offsets.
 *
 * Kafka keeps one offset for each group and partition, but not when the group began. So each offset's metadata names
 * its pattern, and an offset on the empty topic `_patchbus.groups` lists them all. For a registered pattern, a
 * partition without an offset was created later and is read from its start. Any other pattern starts at `from`.
 */
import { Matcher } from '../../../src/core/adapter/index.js';
import type { Cluster } from '../client/cluster.js';
import { partitionsOf } from '../client/metadata-cache.js';
import { keyOf } from '../client/requests.js';
import { listOffsets } from '../consumer/list-offsets.js';
import type { Position } from '../consumer/partition-state.js';
import { isDenied } from '../errors.js';
import { GROUPS_TOPIC, topicPatternOf } from '../names.js';
import type { PatternInfo } from './consumer-protocol.js';
import { type Commit, Coordinator, type Generation } from './coordinator.js';

/** A broker's `offset.metadata.max.bytes` is 4096 by default. */
const MAX_METADATA_LENGTH = 4000;

/** The pattern would share a topic with another of its group, and one of them would miss messages. */
export class OverlapError extends Error {}

/** The consumer group for a pattern that cannot share the one named after its group. */
export const patternGroupId = (group: string, pattern: string): string => `${group}:${pattern}`;

export const patternsIn = (commits: readonly Commit[]): Set<string> =>
  new Set(commits.flatMap(({ patterns }) => patterns));

type FoundGroup = { groupId: string; begun: boolean };

/** Returns the consumer group that serves a group's pattern, and whether the pattern is registered there. */
export async function findGroupId(cluster: Cluster, group: string, pattern: string): Promise<FoundGroup> {
  const read = (groupId: string) => new Coordinator(cluster, groupId, cluster.signal).committed();
  const registered = patternsIn(await read(group));
  if (registered.has(pattern)) return { groupId: group, begun: true };
  const groupId = patternGroupId(group, pattern);
  const own = await read(groupId).catch((error) => (isDenied(error) ? [] : Promise.reject(error)));
  const separate = own.length > 0 || overlaps(cluster, pattern, registered);
  return { groupId: separate ? groupId : group, begun: patternsIn(own).has(pattern) };
}

/** Creates `_patchbus.groups` if it can. Without it, a pattern is registered only in the offsets of its topics. */
export async function ensureRegistryTopic(cluster: Cluster): Promise<void> {
  if (!cluster.metadata.get(GROUPS_TOPIC)) await cluster.metadata.ensure(GROUPS_TOPIC).catch(() => {});
}

/** Returns where the partitions of a pattern's topics start or end now. */
export async function patternOffsets(cluster: Cluster, pattern: string, end: PatternInfo['from']): Promise<Position[]> {
  const topics = await cluster.metadata.matching(topicPatternOf(pattern, cluster.settings.topicLevels));
  return listOffsets(cluster, topics.flatMap(partitionsOf), end);
}

/**
 * Registers `pattern` and commits its initial offsets. Returns whether any offset now names it. Throws `OverlapError`.
 *
 * A generation starts only when all members have finished with the previous one, and within a generation every new
 * member registers all of `groupPatterns`. So they all write the same list, and none removes another's entry.
 */
export async function registerPattern(
  cluster: Cluster,
  coordinator: Coordinator,
  generation: Generation,
  pattern: string,
  groupPatterns: readonly PatternInfo[],
): Promise<boolean> {
  const registered = patternsIn(await coordinator.committed());
  if (registered.has(pattern)) return true;
  const admitted = new Map<string, Position[]>();
  for (const info of groupPatterns) {
    if (registered.has(info.pattern) || overlaps(cluster, info.pattern, [...registered, ...admitted.keys()])) continue;
    admitted.set(info.pattern, info.begun ? [] : await patternOffsets(cluster, info.pattern, info.from));
  }
  if (!admitted.has(pattern)) throw new OverlapError();

  // Read again: if another new member has committed meanwhile, our later offsets would skip messages.
  const commits = await coordinator.committed();
  if (patternsIn(commits).has(pattern)) return true;
  const initial = [...admitted].flatMap(([one, positions]) => initialCommits(one, positions, commits));
  const list = listCommit(cluster, [...registered, ...admitted.keys()], [...commits, ...initial]);
  const all = [...initial, ...list];
  const refused = all.length > 0 ? await coordinator.commit(generation, all) : new Map();
  return all.some((commit) => commit.patterns.includes(pattern) && !refused.has(keyOf(commit)));
}

/** The offset that lists a group's patterns. If they do not fit, it leaves out those that other offsets name. */
function listCommit(cluster: Cluster, patterns: readonly string[], commits: readonly Commit[]): Commit[] {
  if (!cluster.metadata.get(GROUPS_TOPIC)) return [];
  const elsewhere = patternsIn(commits.filter(({ topic }) => topic !== GROUPS_TOPIC));
  const fits = JSON.stringify(patterns).length <= MAX_METADATA_LENGTH;
  const listed = fits ? patterns : patterns.filter((pattern) => !elsewhere.has(pattern));
  return [{ topic: GROUPS_TOPIC, partition: 0, topicId: undefined, offset: 0, patterns: listed }];
}

function overlaps(cluster: Cluster, pattern: string, others: Iterable<string>): boolean {
  const matcher = new Matcher<string>();
  for (const other of others) matcher.add(topicPatternOf(other, cluster.settings.topicLevels), other);
  return matcher.overlaps(topicPatternOf(pattern, cluster.settings.topicLevels));
}

/** A topic that another client has read under this group resumes from that client's offsets, whatever `from` says. */
function initialCommits(pattern: string, positions: readonly Position[], commits: readonly Commit[]): Commit[] {
  const offsets = new Map(commits.map((commit) => [keyOf(commit), commit.offset]));
  const inUse = new Set(commits.map(({ topic }) => topic));
  return positions.flatMap((position) => {
    const offset = inUse.has(position.topic) ? offsets.get(keyOf(position)) : position.offset;
    return offset === undefined ? [] : [{ ...position, offset, patterns: [pattern] }];
  });
}
