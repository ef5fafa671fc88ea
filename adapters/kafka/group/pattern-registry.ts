/**
 * Where a group starts, and which patterns it serves.
 *
 * Kafka keeps one offset for each group and partition, and no memory of when a group began. So each offset carries
 * its pattern, and one on an empty topic lists them all. A pattern that is noted has begun: a partition without an
 * offset is newer than it, and is read whole. A pattern that is not noted is new, and gets its offsets from `from`.
 */
import { Matcher, MessagingError, quote } from '../../../src/core/adapter/index.js';
import type { Cluster } from '../client/cluster.js';
import { partitionsOf } from '../client/metadata-cache.js';
import { keyOf } from '../client/requests.js';
import { logOffsets } from '../consumer/list-offsets.js';
import type { Position } from '../consumer/partition-state.js';
import { isDenied } from '../errors.js';
import { GROUPS_TOPIC, topicPatternOf } from '../names.js';
import type { Claim } from './consumer-protocol.js';
import { type Commit, Coordinator, type Generation } from './coordinator.js';

/** A broker takes 4096 by default. */
const MAX_NOTE_LENGTH = 4000;

/** The pattern would share a topic with another of its group, and one of them would miss messages. */
export class Overlap extends Error {}

/** The consumer group of a pattern that cannot use the group's own name. */
export const ownGroupId = (group: string, pattern: string): string => `${group}:${pattern}`;

const notedIn = (commits: readonly Commit[]): Set<string> => new Set(commits.flatMap(({ patterns }) => patterns));

export class Ledger {
  readonly #cluster: Cluster;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  /** The consumer group that serves a group's pattern, and whether it has done so before. */
  async locate(group: string, pattern: string): Promise<{ groupId: string; begun: boolean }> {
    const read = (groupId: string) => new Coordinator(this.#cluster, groupId, this.#cluster.signal).committed();
    const noted = notedIn(await read(group));
    if (noted.has(pattern)) return { groupId: group, begun: true };
    const groupId = ownGroupId(group, pattern);
    const own = await read(groupId).catch((error) => (isDenied(error) ? [] : Promise.reject(error)));
    const apart = own.length > 0 || this.#overlaps(pattern, noted);
    return { groupId: apart ? groupId : group, begun: notedIn(own).has(pattern) };
  }

  /** Creates the topic for the list of patterns. Without it, only the offsets of matching topics note a pattern. */
  async prepare(): Promise<void> {
    if (!this.#cluster.metadata.get(GROUPS_TOPIC)) await this.#cluster.metadata.ensure(GROUPS_TOPIC).catch(() => {});
  }

  /** Where the topics of a pattern start or end now. */
  async survey(pattern: string, end: Claim['from']): Promise<Position[]> {
    const topics = await this.#cluster.metadata.matching(this.#topicsOf(pattern));
    return logOffsets(this.#cluster, topics.flatMap(partitionsOf), end);
  }

  /**
   * Notes `pattern` and commits its first offsets. Returns whether the cluster now remembers it. Throws `Overlap`.
   *
   * No generation starts before all members have finished with the last, and within one every newcomer does this for
   * all of `claims`. So they write the same list, and none undoes another's entry.
   */
  async begin(
    coordinator: Coordinator,
    generation: Generation,
    pattern: string,
    claims: readonly Claim[],
  ): Promise<boolean> {
    const noted = notedIn(await coordinator.committed());
    if (noted.has(pattern)) return true;
    const admitted = new Map<string, Position[]>();
    for (const claim of claims) {
      if (noted.has(claim.pattern) || this.#overlaps(claim.pattern, [...noted, ...admitted.keys()])) continue;
      admitted.set(claim.pattern, claim.begun ? [] : await this.survey(claim.pattern, claim.from));
    }
    if (!admitted.has(pattern)) throw new Overlap();

    // Read again after the survey: once another newcomer has committed, later messages must not be skipped.
    const commits = await coordinator.committed();
    if (notedIn(commits).has(pattern)) return true;
    const firsts = [...admitted].flatMap(([one, surveyed]) => firstCommits(one, surveyed, commits));
    const list = this.#list([...noted, ...admitted.keys()], [...commits, ...firsts]);
    const all = [...firsts, ...list];
    const refusals = all.length > 0 ? await coordinator.commit(generation, all) : new Set<string>();
    return all.some((commit) => commit.patterns.includes(pattern) && !refusals.has(keyOf(commit)));
  }

  #list(patterns: readonly string[], commits: readonly Commit[]): Commit[] {
    if (!this.#cluster.metadata.get(GROUPS_TOPIC)) return [];
    const elsewhere = notedIn(commits.filter(({ topic }) => topic !== GROUPS_TOPIC));
    const fits = JSON.stringify(patterns).length <= MAX_NOTE_LENGTH;
    const listed = fits ? patterns : patterns.filter((pattern) => !elsewhere.has(pattern));
    return [{ topic: GROUPS_TOPIC, partition: 0, topicId: undefined, offset: 0, patterns: listed }];
  }

  #overlaps(pattern: string, others: Iterable<string>): boolean {
    const matcher = new Matcher<string>();
    for (const other of others) matcher.add(this.#topicsOf(other), other);
    return matcher.overlaps(this.#topicsOf(pattern));
  }

  #topicsOf(pattern: string): string {
    return topicPatternOf(pattern, this.#cluster.settings.topicLevels);
  }
}

/** A topic that another client has read under this group goes on from its offsets, whatever `from` says. */
function firstCommits(pattern: string, surveyed: readonly Position[], commits: readonly Commit[]): Commit[] {
  const offsets = new Map(commits.map((commit) => [keyOf(commit), commit.offset]));
  const inUse = new Set(commits.map(({ topic }) => topic));
  return surveyed.flatMap((position) => {
    const offset = inUse.has(position.topic) ? offsets.get(keyOf(position)) : position.offset;
    return offset === undefined ? [] : [{ ...position, offset, patterns: [pattern] }];
  });
}

export function cannotRemember(pattern: string, group: string): MessagingError {
  const text = `Kafka cannot keep ${quote(pattern)} for the group ${quote(group)}, since no topic matches it yet.`;
  return new MessagingError('UNSUPPORTED', `${text} Create one, or a topic "${GROUPS_TOPIC}" that this user may read.`);
}
