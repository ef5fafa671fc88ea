import { isInternal, MessagingError, quote } from '../../src/core/adapter/index.js';
import { isKafkaInternal, isLibraryTopic, MAX_TOPIC_LENGTH, REPLY_TOPIC, topicOf } from './names.js';

const REPLY_TO = /^([\w.-]+)(?::(-?\d+))?(?:#(.{1,1024}))?$/s;

/** Where a record goes. */
export interface Destination {
  readonly topic: string;
  /** Set only for a reply. Otherwise the producer chooses. */
  readonly partition?: number | undefined;
  /** Set only if the topic's name does not give the whole channel. */
  readonly channel?: string | undefined;
}

export function destinationOf(channel: string, levels: number | undefined): Destination {
  const topic = topicOf(channel, levels);
  return { topic, channel: topic.length === channel.length && !isInternal(channel) ? undefined : channel };
}

/** Parses a request's `replyTo`, which is `topic[:partition][#channel]`. Every part is untrusted input. */
export function replyDestination(replyTo: string): Destination {
  const [, topic = '.', partition, channel] = REPLY_TO.exec(replyTo) ?? [];
  const reserved = isKafkaInternal(topic) || (isLibraryTopic(topic) && topic !== REPLY_TOPIC);
  if (reserved || topic === '.' || topic === '..' || topic.length > MAX_TOPIC_LENGTH) {
    throw new MessagingError('INVALID_CHANNEL', `The requester's reply topic ${quote(replyTo)} cannot take a reply.`);
  }
  return { topic, partition: partition === undefined ? undefined : Number(partition), channel };
}
