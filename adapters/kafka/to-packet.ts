/** Converts a received record to a packet. */
import { isUtf8 } from 'node:buffer';
import type { HeaderValue, OriginalMessage, Packet } from '../../src/core/adapter/index.js';
import {
  bytesAsText,
  checkChannel,
  ID_HEADER,
  isInternal,
  KEY_HEADER,
  quote,
  splitHeaders,
} from '../../src/core/adapter/index.js';
import { asBuffer, readName } from '../shared/buffers.js';
import { rawNameOf } from './client/record-reader.js';
import { contentTypeIn, unquoteContentType } from './content-type.js';
import * as names from './header-names.js';
import { channelOf, topicOf } from './names.js';
import type { KafkaRecord } from './native.js';

export const PROTOCOL = 'kafka';

const EMPTY = new Uint8Array(0);
/** A packet holds one value for each of these. */
const SINGLE_VALUED: readonly string[] = [
  names.CONTENT_TYPE,
  names.CORRELATION_ID,
  names.REPLY_TO_TOPIC,
  names.REPLY_TO_PARTITION,
  ID_HEADER,
  KEY_HEADER,
];

export interface ReceivedPacket extends Packet {
  /** The value of a channel header that was ignored, since it names no channel of the record's topic. */
  readonly invalidChannel: string | undefined;
}

const textOf = (bytes: Uint8Array | null): string => (bytes ? asBuffer(bytes).toString() : '');

/**
 * If a header is repeated, the last value wins, as in the Java client.
 *
 * @param channel The channel that the topic's name stands for.
 */
export function toPacket(record: KafkaRecord, channel: string, levels: number | undefined): ReceivedPacket {
  const others: [string, HeaderValue][] = [];
  let channelHeader: string | undefined;
  let contentType: string | undefined;
  let correlationId: Uint8Array | undefined;
  let replyTopic: string | undefined;
  let replyPartition = '';
  let replyChannel = '';
  for (const [name, value] of record.headers) {
    if (name === names.CHANNEL) channelHeader = textOf(value);
    else if (name === names.CONTENT_TYPE)
      contentType = (value && unquoteContentType(readName(asBuffer(value), 0, value.length))) || undefined;
    else if (name === names.CORRELATION_ID) correlationId = value ?? undefined;
    // Escaped, so that a malformed topic with a ":" in it is not later parsed as a topic and a partition.
    else if (name === names.REPLY_TO_TOPIC) replyTopic = value ? encodeURIComponent(textOf(value)) : undefined;
    else if (name === names.REPLY_TO_PARTITION)
      replyPartition = value?.length === 4 ? `:${asBuffer(value).readInt32BE()}` : '';
    else if (name === names.REPLY_TO_CHANNEL) replyChannel = value?.length ? `#${textOf(value)}` : '';
    else if (name !== names.ORIGINAL_TIMESTAMP) others.push([name, value ?? '']);
  }
  const { headers, headerValues, id, key } = splitHeaders(others);
  const keyText = record.key ? textOf(record.key) : key;
  // Looking for the replacement character is quicker than the exact check.
  const keyBytes = record.key && keyText?.includes('\ufffd') && !isUtf8(record.key) ? record.key : undefined;
  const validChannel = channelHeader !== undefined && isChannelInTopic(channelHeader, record.topic, levels);
  return {
    channel: validChannel ? (channelHeader as string) : channel,
    invalidChannel: validChannel ? undefined : channelHeader,
    body: record.value ?? EMPTY,
    tombstone: record.value === null,
    contentType: contentType ?? contentTypeIn(headers),
    headers,
    headerValues,
    id,
    key: keyBytes ? bytesAsText(keyBytes) : keyText,
    keyBytes,
    correlationId,
    replyTo: replyTopic === undefined ? undefined : replyTopic + replyPartition + replyChannel,
    original: new OriginalRecord(record),
  };
}

class OriginalRecord implements OriginalMessage {
  readonly protocol = PROTOCOL;
  readonly message: KafkaRecord;

  constructor(record: KafkaRecord) {
    this.message = record;
  }

  /** Leaves out the timestamp, partition and offset, which every record has. */
  untranslated(): string[] {
    const { headers, key } = this.message;
    // The value that each of the packet's fields was read from.
    const used = new Map(headers);
    if (key) used.set(KEY_HEADER, key);
    if (!used.get(names.REPLY_TO_TOPIC) || used.get(names.REPLY_TO_PARTITION)?.length !== 4) {
      used.delete(names.REPLY_TO_PARTITION);
    }
    const lost = new Set<string>();
    for (const header of headers) {
      const [name, value] = header;
      if (names.isReserved(name)) continue;
      if (rawNameOf(header)) lost.add(`the bytes of the header name ${quote(name)}`);
      if (!value) lost.add(`the null value of the header ${quote(name)}`);
      else if (SINGLE_VALUED.includes(name)) {
        const becomesText = name === ID_HEADER || name === names.CONTENT_TYPE || (name === KEY_HEADER && !key);
        const held = asBuffer(value).equals(used.get(name) ?? EMPTY) && (!becomesText || isUtf8(value));
        if (!held) lost.add(`a value of the header ${quote(name)}`);
      }
    }
    return [...lost];
  }
}

/** Checks a channel header, so that the right to write one topic does not reach the channels of another. */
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
