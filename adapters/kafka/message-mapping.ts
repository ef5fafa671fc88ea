/** Converts between packets and Kafka's records. Requests use the headers of Spring for Apache Kafka. */
import { isUtf8 } from 'node:buffer';
import type { OutgoingPacket, Packet } from '../../src/core/adapter/index.js';
import {
  checkChannel,
  ID_HEADER,
  isInternal,
  MessagingError,
  quote,
  splitHeaders,
} from '../../src/core/adapter/index.js';
import { asBuffer, readName } from '../shared/buffers.js';
import type { OutgoingRecord } from './client/record-batch.js';
import { channelOf, isKafkaInternal, isLibraryTopic, MAX_TOPIC_LENGTH, REPLY_TOPIC, topicOf } from './names.js';
import type { KafkaRecord } from './native.js';

const CONTENT_TYPE = 'content-type';
const CORRELATION_ID = 'kafka_correlationId';
const REPLY_TO_TOPIC = 'kafka_replyTopic';
const REPLY_TO_PARTITION = 'kafka_replyPartition';
/** The full name of the channel, for when the topic's name does not give it. */
const CHANNEL = 'patchbus-channel';
/** The value that the reply should carry in its {@link CHANNEL} header. */
const REPLY_TO_CHANNEL = 'patchbus-reply-channel';

const REPLY_TO = /^([\w.-]+)(?::(-?\d+))?(?:#(.{1,1024}))?$/s;
const EMPTY = new Uint8Array(0);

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

export function toRecord(packet: OutgoingPacket, to: Destination, replyTo: Destination | undefined): OutgoingRecord {
  const { key, id, contentType, correlationId, tombstone } = packet;
  const headers: [string, string | Uint8Array][] = Object.entries(packet.headers);
  for (const [name] of headers) {
    if (name !== CHANNEL && name !== REPLY_TO_CHANNEL) continue;
    const text = `The header "${name}" for ${quote(packet.channel)} cannot be set on Kafka: use another name.`;
    throw new MessagingError('INVALID_OPTION', text);
  }
  if (contentType !== undefined && !tombstone) headers.push([CONTENT_TYPE, contentType]);
  if (id !== undefined) headers.push([ID_HEADER, id]);
  if (to.channel !== undefined) headers.push([CHANNEL, to.channel]);
  if (correlationId !== undefined) headers.push([CORRELATION_ID, correlationId]);
  if (replyTo) headers.push([REPLY_TO_TOPIC, replyTo.topic]);
  if (replyTo?.partition !== undefined) {
    const partition = Buffer.alloc(4);
    partition.writeInt32BE(replyTo.partition);
    headers.push([REPLY_TO_PARTITION, partition]);
  }
  if (replyTo?.channel !== undefined) headers.push([REPLY_TO_CHANNEL, replyTo.channel]);
  return {
    key: packet.keyBytes ? asBuffer(packet.keyBytes) : key === undefined ? null : Buffer.from(key),
    value: tombstone ? null : packet.body,
    headers,
  };
}

const textOf = (bytes: Uint8Array | null): string => (bytes ? asBuffer(bytes).toString() : '');

/**
 * If a header is repeated, the last value wins, as in the Java client.
 *
 * @param channel The channel that the topic's name stands for.
 */
export function toPacket(record: KafkaRecord, channel: string, levels: number | undefined): Packet {
  const others: [string, string][] = [];
  let channelHeader: string | undefined;
  let contentType: string | undefined;
  let correlationId: Uint8Array | undefined;
  let replyTopic: string | undefined;
  let replyPartition = '';
  let replyChannel = '';
  for (const [name, value] of record.headers) {
    if (name === CHANNEL) channelHeader = textOf(value);
    else if (name === CONTENT_TYPE) contentType = (value && readName(asBuffer(value), 0, value.length)) || undefined;
    else if (name === CORRELATION_ID) correlationId = value ?? undefined;
    // Escaped, so that a malformed topic with a ":" in it is not later parsed as a topic and a partition.
    else if (name === REPLY_TO_TOPIC) replyTopic = value ? encodeURIComponent(textOf(value)) : undefined;
    else if (name === REPLY_TO_PARTITION)
      replyPartition = value?.length === 4 ? `:${asBuffer(value).readInt32BE()}` : '';
    else if (name === REPLY_TO_CHANNEL) replyChannel = value?.length ? `#${textOf(value)}` : '';
    else others.push([name, textOf(value)]);
  }
  const { headers, id, key } = splitHeaders(others);
  return {
    channel:
      channelHeader !== undefined && isChannelInTopic(channelHeader, record.topic, levels) ? channelHeader : channel,
    body: record.value ?? EMPTY,
    tombstone: record.value === null,
    contentType: contentType ?? headers['Content-Type'],
    headers,
    id,
    key: record.key ? textOf(record.key) : key,
    keyBytes: record.key && !isUtf8(record.key) ? record.key : undefined,
    correlationId,
    replyTo: replyTopic === undefined ? undefined : replyTopic + replyPartition + replyChannel,
  };
}

/** Checks a {@link CHANNEL} header, so that the right to write one topic does not reach the channels of another. */
function isChannelInTopic(channel: string, topic: string, levels: number | undefined): boolean {
  if (topicOf(channel, levels) !== topic) return false;
  if (isInternal(channel)) return true;
  try {
    checkChannel(channel);
    return channelOf(channel) === channel;
  } catch {
    return false;
  }
}
