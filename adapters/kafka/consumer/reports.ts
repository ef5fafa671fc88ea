/** Warnings for the messages that a consumer skips, repeats or changes without having been asked to. */
import { type ConnectContext, quote } from '../../../src/core/adapter/index.js';
import type { Cluster } from '../client/cluster.js';
import { CHANNEL } from '../header-names.js';
import { isLibraryTopic } from '../names.js';
import type { KafkaRecord } from '../native.js';
import { listOffsets } from './list-offsets.js';
import type { PartitionState } from './partition-state.js';

/** Why a partition is read from an earlier offset than before, and what to do about it. */
const REASONS = {
  topicId: [
    'the topic has another id than when it was last read',
    "That is right for a topic that was created again. After moving to another cluster, reset the offsets with Kafka's tools",
  ],
  hidden: ['the topic was missing from the metadata for a while', "Check that this user's access to it stays in place"],
  noOffset: [
    'the group has served its channel before and has no offset for it',
    'That is right if the topic is new or was created again. Otherwise raise the broker\'s "offsets.retention.minutes"',
  ],
  offset: [
    "the group's offset has been deleted, has expired or was moved back",
    'If nobody reset it, raise the broker\'s "offsets.retention.minutes"',
  ],
} as const;

/**
 * Reports that a partition starts at an earlier offset than it had been read to. It never rejects.
 *
 * @param reached Infinity if that offset is unknown.
 */
export async function reportRestart(
  cluster: Cluster,
  state: PartitionState,
  reached: number,
  reason: keyof typeof REASONS,
): Promise<void> {
  const from = state.fetchOffset;
  if (reached <= from || isLibraryTopic(state.topic)) return;
  const [[start], [end]] = await Promise.all([
    // Without the log's bounds, the count is that of the offsets.
    listOffsets(cluster, [state], 'earliest').catch(() => []),
    listOffsets(cluster, [state], 'latest').catch(() => []),
  ]);
  const known = Number.isFinite(reached);
  const last = Math.min(reached, end?.offset ?? (known ? reached : from));
  const replayed = Math.max(0, last - Math.max(from, start?.offset ?? from));
  const [why, cure] = REASONS[reason];
  const text = `Reading ${state} from offset ${from}${known ? ` in place of ${reached}` : ''}, since ${why}.`;
  const details = { key: `kafka restart ${reason}`, replayed };
  cluster.context.warn?.(`${text} Up to ${replayed} message(s) may be repeats. ${cure}.`, details);
}

/** Counts the messages that the latest fetch knew of. There may have been more. */
export function reportDeleted(context: ConnectContext, topic: string, states: readonly PartitionState[]): void {
  const dropped = states.reduce((sum, one) => sum + Math.max(one.logEnd, one.fetchOffset) - one.deliveredOffset, 0);
  const what = `The topic ${quote(topic)} was deleted, or hidden from this user, with at least ${dropped} message(s) unread.`;
  const cure = 'Let its subscribers finish before deleting a topic. If it returns, it is read from its start.';
  context.warn?.(`${what} ${cure}`, { key: 'kafka topic deleted', dropped });
}

export function reportOldRecord(context: ConnectContext, { topic }: KafkaRecord): void {
  const what = `The topic ${quote(topic)} appeared after the subscription began and is read from its start, but it holds older messages.`;
  const cure = 'If this user has just been given access to it, grant access before subscribing.';
  context.warn?.(`${what} ${cure}`, { key: `kafka old topic ${topic}`, replayed: 1 });
}

/** @param delivered Whether the topic's own channel matches the pattern. */
export function reportInvalidChannel(
  context: ConnectContext,
  { topic, partition, offset }: KafkaRecord,
  channel: string,
  delivered: boolean,
): void {
  const what = `Offset ${offset} of partition ${partition} of the topic ${quote(topic)} has the header "${CHANNEL}"`;
  const outcome = delivered ? "It is delivered on the topic's own channel" : 'It is skipped';
  const text = `${what} with ${quote(channel)}, which is no channel of that topic. ${outcome}.`;
  const details = { key: `kafka channel header ${topic}`, [delivered ? 'altered' : 'dropped']: 1 };
  context.warn?.(`${text} Give every bus on this topic the same "topicLevels".`, details);
}
