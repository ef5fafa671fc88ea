import type { Cluster } from '../client/cluster.js';
import { BrokerError, Code, isDenied } from '../errors.js';
import { soleTopicOf } from '../names.js';

/**
 * For a pattern that names one topic: creates that topic, and throws if it may not be read. A topic that may not be
 * created is simply waited for, as a wildcard's are.
 */
export async function makeReadable(cluster: Cluster, topicPattern: string): Promise<void> {
  const topic = soleTopicOf(topicPattern);
  if (topic === undefined) return;
  await cluster.metadata
    .ensure(topic)
    .catch((error) => (isDenied(error) ? cluster.metadata.lookUp(topic) : Promise.reject(error)));
  const leader = cluster.metadata.leaderOf({ topic, partition: 0 });
  const socket = leader && (await cluster.socket(leader, 'offsets').catch(() => undefined));
  // Only a fetch needs the right to read, and at an impossible offset it brings nothing.
  const topics = [{ topic, partitions: [{ partition: 0, fetchOffset: -1, maxBytes: 1 }] }];
  const response = await socket?.call('Fetch', { maxWaitTime: 0, minBytes: 0, maxBytes: 1, topics });
  if (response?.partitions[0]?.errorCode === Code.topicDenied) throw new BrokerError(Code.topicDenied);
}
