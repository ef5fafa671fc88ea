import type { Address } from '../../shared/network.js';
import type { Cluster } from '../client/cluster.js';
import { byTopic, flatten, groupBy, keyOf, type Partition } from '../client/requests.js';
import { BrokerError, Code } from '../errors.js';
import type { Position } from './partition-state.js';

const TIMESTAMPS = { latest: -1, earliest: -2 } as const;

/** Returns where the logs of these partitions start or end. Partitions that were deleted meanwhile are left out. */
export async function listOffsets(
  cluster: Cluster,
  partitions: readonly Partition[],
  end: keyof typeof TIMESTAMPS,
): Promise<Position[]> {
  const { metadata } = cluster;
  const found = new Map<string, Position>();
  const missing = (): Partition[] =>
    partitions.filter((one) => !found.has(keyOf(one)) && metadata.get(one.topic)?.leaders[one.partition] !== undefined);

  const requestFrom = async (leader: Address | undefined, led: readonly Partition[]): Promise<void> => {
    if (!leader) throw new BrokerError(Code.leaderNotAvailable);
    const topicIds = new Map(led.map(({ topic }) => [topic, metadata.get(topic)?.id]));
    const topics = byTopic(led.map(({ topic, partition }) => ({ topic, partition, timestamp: TIMESTAMPS[end] })));
    const { responses } = await (await cluster.socket(leader, 'offsets')).call('ListOffsets', { topics });
    let failure: number | undefined;
    for (const { topic, partition, errorCode, offset } of flatten(responses)) {
      const position = { topic, partition, topicId: topicIds.get(topic), offset: Number(offset) };
      if (errorCode === Code.none) found.set(keyOf(position), position);
      else failure = errorCode;
    }
    if (failure !== undefined) throw new BrokerError(failure);
  };

  await cluster.retry(async () => {
    const byLeader = groupBy(missing(), (one) => metadata.leaderOf(one));
    const outcomes = await Promise.allSettled([...byLeader].map(([leader, led]) => requestFrom(leader, led)));
    const failed = outcomes.find((outcome) => outcome.status === 'rejected');
    if (!failed) return;
    await metadata.refresh(missing().map(({ topic }) => topic));
    throw failed.reason;
  });
  return [...found.values()];
}
