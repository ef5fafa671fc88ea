import type { Cluster } from '../client/cluster.js';
import { BrokerError, Code, isDenied } from '../errors.js';
import { literalTopicOf } from '../names.js';

/**
 * If the pattern names one topic, creates that topic and throws if the user may not read it. A topic that may not be
 * created is no error: the consumer waits for it to appear, as it does with a wildcard.
 */
export async function ensureReadable(cluster: Cluster, topicPattern: string): Promise<void> {
  const { metadata } = cluster;
  const topic = literalTopicOf(topicPattern);
  if (topic === undefined) return;
  await metadata.ensure(topic).catch((error) => (isDenied(error) ? metadata.lookUp(topic) : Promise.reject(error)));
  const leader = metadata.leaderOf({ topic, partition: 0 });
  const socket = leader && (await cluster.socket(leader, 'offsets').catch(() => undefined));
  // Only a fetch checks the right to read. This one asks for an invalid offset, so that it returns no records.
  const topics = [{ topic, partitions: [{ partition: 0, fetchOffset: -1, maxBytes: 1 }] }];
  const response = await socket?.call('Fetch', { maxWaitTime: 0, minBytes: 0, maxBytes: 1, topics });
  if (response?.partitions[0]?.errorCode === Code.topicDenied) throw new BrokerError(Code.topicDenied);
}
