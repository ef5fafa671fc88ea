/** Converts a packet to the record to send. */
import type { OutgoingPacket, Packet } from '../../src/core/adapter/index.js';
import { ID_HEADER, KEY_HEADER, MessagingError, quote, valuesOf } from '../../src/core/adapter/index.js';
import { asBuffer } from '../shared/buffers.js';
import type { OutgoingHeader, OutgoingRecord } from './client/record-batch.js';
import { rawNameOf } from './client/record-reader.js';
import { isContentTypeName } from './content-type.js';
import type { Destination } from './destination.js';
import * as names from './header-names.js';
import type { KafkaRecord } from './native.js';
import { PROTOCOL, toPacket } from './to-packet.js';

/** @param leftOut Called with the headers that a copy from another protocol cannot keep. */
export function toRecord(
  packet: OutgoingPacket,
  to: Destination,
  replyTo: Destination | undefined,
  leftOut: (packet: OutgoingPacket, headers: readonly string[]) => void,
): OutgoingRecord {
  if (packet.original?.protocol === PROTOCOL) {
    return copyOf(packet.original.message as KafkaRecord, packet, to, replyTo);
  }
  const { id, contentType, correlationId, tombstone } = packet;
  const headers: OutgoingHeader[] = [];
  let reserved: string[] | undefined;
  for (const name of Object.keys(packet.headers)) {
    if (names.isReserved(name)) reserved = [...(reserved ?? []), name];
    else if (packet.headerValues) addValues(headers, packet, name);
    else headers.push([name, packet.headers[name] as string]);
  }
  if (reserved && !packet.copy) {
    const text = `The header "${reserved[0]}" for ${quote(packet.channel)} cannot be set on Kafka: use another name.`;
    throw new MessagingError('INVALID_OPTION', text);
  }
  if (reserved) leftOut(packet, reserved);
  if (contentType !== undefined && !tombstone) headers.push([names.CONTENT_TYPE, contentType]);
  if (id !== undefined) headers.push([ID_HEADER, id]);
  if (to.channel !== undefined) headers.push([names.CHANNEL, to.channel]);
  if (correlationId !== undefined) headers.push([names.CORRELATION_ID, correlationId]);
  if (replyTo) addReplyAddress(headers, replyTo);
  return { key: keyOf(packet), value: tombstone ? null : packet.body, headers };
}

/** Keeps the record's headers in their order, except those that the packet has changed, which go after them. */
function copyOf(
  record: KafkaRecord,
  packet: OutgoingPacket,
  to: Destination,
  replyTo: Destination | undefined,
): OutgoingRecord {
  const { id, contentType, correlationId, tombstone } = packet;
  const received = toPacket(record, '', undefined);
  // A relay gives a tombstone the type of JSON, which is meant for brokers without tombstones.
  const sameType = tombstone ? received.tombstone : contentType === received.contentType;
  const sameKey = packet.key === received.key;
  const sameId = id === received.id;
  const sameCorrelation = sameBytes(correlationId, received.correlationId);
  const sameHeader = (name: string): boolean =>
    Object.hasOwn(packet.headers, name) && packet.headers[name] === received.headers[name];
  const keeps = (name: string): boolean => {
    switch (name) {
      case names.CHANNEL:
        return false;
      case names.ORIGINAL_TIMESTAMP:
        return true;
      case names.CONTENT_TYPE:
        return sameType === true;
      case ID_HEADER:
        return sameId;
      case KEY_HEADER:
        return sameKey;
      case names.CORRELATION_ID:
        return sameCorrelation;
      case names.REPLY_TO_TOPIC:
      case names.REPLY_TO_PARTITION:
      case names.REPLY_TO_CHANNEL:
        return replyTo === undefined;
      default:
        return sameHeader(name);
    }
  };

  const headers: OutgoingHeader[] = [];
  // Another spelling of the content type must change with the body, since the clients that use it read no other.
  const retyped = !sameType && contentType !== undefined && !tombstone;
  for (const header of record.headers) {
    const [name, value] = header;
    if (!keeps(name)) continue;
    const stale = retyped && isContentTypeName(name) && received.headers[name]?.includes('/');
    headers.push([rawNameOf(header) ?? name, stale ? contentType : value]);
  }
  for (const name of Object.keys(packet.headers)) {
    if (!sameHeader(name) && !names.isReserved(name)) addValues(headers, packet, name);
  }
  if (retyped) headers.push([names.CONTENT_TYPE, contentType]);
  if (!sameId && id !== undefined) headers.push([ID_HEADER, id]);
  if (to.channel !== undefined) headers.push([names.CHANNEL, to.channel]);
  if (!sameCorrelation && correlationId !== undefined) headers.push([names.CORRELATION_ID, correlationId]);
  if (replyTo) addReplyAddress(headers, replyTo);
  // The copy gets a new timestamp: retention would count from the old one, and a topic may refuse it.
  if (record.timestamp >= 0 && !record.headers.some(([name]) => name === names.ORIGINAL_TIMESTAMP)) {
    headers.push([names.ORIGINAL_TIMESTAMP, String(record.timestamp)]);
  }
  const key = sameKey ? record.key && asBuffer(record.key) : keyOf(packet);
  return { key, value: tombstone ? null : packet.body, headers };
}

function keyOf({ key, keyBytes }: Packet): Buffer | null {
  return keyBytes ? asBuffer(keyBytes) : key === undefined ? null : Buffer.from(key);
}

function sameBytes(a: Uint8Array | undefined, b: Uint8Array | undefined): boolean {
  return a && b ? asBuffer(a).equals(b) : a === b;
}

function addValues(headers: OutgoingHeader[], packet: Packet, name: string): void {
  for (const value of valuesOf(packet, name)) headers.push([name, value]);
}

function addReplyAddress(headers: OutgoingHeader[], { topic, partition, channel }: Destination): void {
  headers.push([names.REPLY_TO_TOPIC, topic]);
  if (partition !== undefined) {
    const bytes = Buffer.alloc(4);
    bytes.writeInt32BE(partition);
    headers.push([names.REPLY_TO_PARTITION, bytes]);
  }
  if (channel !== undefined) headers.push([names.REPLY_TO_CHANNEL, channel]);
}
