/**
 * Writes PUBLISH packets. MQTT.js would clone each one and write it in two dozen fragments, which costs more than all
 * the other work on a message. A test checks that these bytes equal those of MQTT.js's encoder.
 */
import { ID_HEADER, KEY_HEADER, MessagingError, type OutgoingPacket, quote } from '../../../src/core/adapter/index.js';
import { writeText } from '../../shared/buffers.js';
import type { WriteBuffer } from '../../shared/write-buffer.js';
import { checkText } from '../message-mapping.js';
import { Property } from './properties.js';
import type { UserProperty } from './user-properties.js';

export const PUBACK = 0x40;
export const PUBREC = 0x50;
export const PUBREL = 0x62;

export const MAX_STRING = 65_535;
const NOT_PRINTABLE_ASCII = /[^ -~]/;

export interface Framing {
  readonly v5: boolean;
  /** The broker's Maximum Packet Size, or the protocol's. */
  readonly maxPacketBytes: number;
}

/** A packet, and the properties that only a copy of a received message has. */
export interface OutgoingPublish extends Omit<OutgoingPacket, 'kind' | 'confirm'> {
  readonly payloadFormat?: boolean | undefined;
  /** Written before `headers`. */
  readonly userProperties?: readonly UserProperty[] | undefined;
}

/** Throws before writing anything if the packet is too large or has text that MQTT forbids. */
export function writePublish(
  out: WriteBuffer,
  packet: OutgoingPublish,
  qos: number,
  packetId: number,
  framing: Framing,
): void {
  const { channel, body } = packet;
  const propertyBytes = framing.v5 ? measureProperties(packet) : 0;
  const headBytes =
    measure(channel, 'channel', channel) +
    (qos > 0 ? 2 : 0) +
    (framing.v5 ? lengthOfVarint(propertyBytes) + propertyBytes : 0);
  const remaining = headBytes + body.length;
  const total = 1 + lengthOfVarint(remaining) + remaining;
  if (total > framing.maxPacketBytes) {
    const text = `The message for ${quote(channel)} takes ${total} bytes, and the broker allows ${framing.maxPacketBytes}.`;
    throw new MessagingError('TOO_LARGE', `${text} Make it smaller, or raise the broker's limit.`);
  }

  out.reserve(total - body.length);
  const { slab } = out;
  let at = out.offset;
  slab[at++] = 0x30 | (qos << 1) | (packet.retain ? 1 : 0);
  at = writeString(slab, writeVarint(slab, at, remaining), channel);
  if (qos > 0) at = slab.writeUInt16BE(packetId, at);
  out.offset = framing.v5 ? writeProperties(slab, writeVarint(slab, at, propertyBytes), packet) : at;
  out.append(body);
  out.commit();
}

/** Writes a successful PUBACK, PUBREC or PUBREL: a fixed header and the packet id. */
export function writeAck(out: WriteBuffer, firstByte: number, packetId: number): void {
  out.reserve(4);
  out.offset = out.slab.writeUInt32BE(firstByte * 2 ** 24 + (2 << 16) + packetId, out.offset);
  out.commit();
}

function measureProperties(packet: OutgoingPublish): number {
  const { channel, headers, id, key, contentType, replyTo, correlationId, ttl, payloadFormat, userProperties } = packet;
  let bytes = ttl === undefined ? 0 : 5;
  if (payloadFormat !== undefined) bytes += 2;
  if (contentType !== undefined) bytes += 1 + measure(channel, 'content type', contentType);
  if (replyTo !== undefined) bytes += 1 + measure(channel, 'replyTo', replyTo);
  if (correlationId !== undefined) bytes += 3 + checkLength(channel, 'correlation id', correlationId.length);
  if (userProperties) {
    for (const [name, value] of userProperties)
      bytes += 1 + measure(channel, name, name) + measure(channel, name, value);
  }
  for (const name in headers)
    bytes += 1 + measure(channel, name, name) + measure(channel, name, headers[name] as string);
  if (id !== undefined) bytes += 3 + ID_HEADER.length + measure(channel, 'id', id);
  if (key !== undefined) bytes += 3 + KEY_HEADER.length + measure(channel, 'key', key);
  return bytes;
}

function writeProperties(slab: Buffer, start: number, packet: OutgoingPublish): number {
  const { headers, id, key, contentType, replyTo, correlationId, ttl, payloadFormat, userProperties } = packet;
  let at = start;
  if (payloadFormat !== undefined)
    at = slab.writeUInt8(Number(payloadFormat), slab.writeUInt8(Property.payloadFormat, at));
  if (ttl !== undefined) at = slab.writeUInt32BE(Math.ceil(ttl / 1000), slab.writeUInt8(Property.messageExpiry, at));
  if (contentType !== undefined) at = writeString(slab, slab.writeUInt8(Property.contentType, at), contentType);
  if (replyTo !== undefined) at = writeString(slab, slab.writeUInt8(Property.responseTopic, at), replyTo);
  if (correlationId !== undefined) {
    at = slab.writeUInt16BE(correlationId.length, slab.writeUInt8(Property.correlationData, at));
    slab.set(correlationId, at);
    at += correlationId.length;
  }
  if (userProperties) for (const [name, value] of userProperties) at = writeUserProperty(slab, at, name, value);
  for (const name in headers) at = writeUserProperty(slab, at, name, headers[name] as string);
  if (id !== undefined) at = writeUserProperty(slab, at, ID_HEADER, id);
  return key === undefined ? at : writeUserProperty(slab, at, KEY_HEADER, key);
}

function writeUserProperty(slab: Buffer, at: number, name: string, value: string): number {
  slab[at] = Property.user;
  return writeString(slab, writeString(slab, at + 1, name), value);
}

/** The encoded size of a string, including its two-byte length. */
function measure(channel: string, name: string, text: string): number {
  const bytes = NOT_PRINTABLE_ASCII.test(text) ? Buffer.byteLength(checkText(channel, name, text)) : text.length;
  return 2 + checkLength(channel, name, bytes);
}

function checkLength(channel: string, name: string, bytes: number): number {
  if (bytes <= MAX_STRING) return bytes;
  throw new MessagingError(
    'TOO_LARGE',
    `MQTT allows ${quote(name)} of the message for ${quote(channel)} ${MAX_STRING} bytes.`,
  );
}

function writeString(slab: Buffer, at: number, text: string): number {
  const length = writeText(slab, at + 2, text);
  return slab.writeUInt16BE(length, at) + length;
}

function lengthOfVarint(value: number): number {
  return value < 2 ** 7 ? 1 : value < 2 ** 14 ? 2 : value < 2 ** 21 ? 3 : 4;
}

function writeVarint(slab: Buffer, start: number, value: number): number {
  let [at, rest] = [start, value];
  for (; rest >= 0x80; rest >>>= 7) slab[at++] = (rest & 0x7f) | 0x80;
  slab[at] = rest;
  return at + 1;
}
