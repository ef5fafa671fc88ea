/**
 * Writes the frames of a `basic.publish`. amqplib would build each in a buffer of its own and copy the body twice, and
 * it cannot send a binary correlation id. A test checks that both encoders give the same bytes.
 */
import { MessagingError, quote } from '../../src/core/adapter/index.js';
import { writeText } from '../shared/buffers.js';
import type { WriteBuffer } from '../shared/write-buffer.js';
import { BASIC_CLASS, Flag, FRAME_END, FRAME_START, FrameType, LONG_STRING } from './frames.js';
import type { Publication } from './message-mapping.js';
import { isShortString } from './names.js';

const PUBLISH_METHOD = 40;
/** The most that the method and header frames take besides the table: eight short strings and the fixed-size fields. */
const MAX_HEAD = 8 * 256 + 64;

/** Throws, having written nothing, if a field is too long. */
export function writePublish(out: WriteBuffer, channel: number, frameMax: number, publication: Publication): void {
  const { packet, exchange, routingKey, mandatory, tableBytes, copy } = publication;
  const { body } = packet;
  out.reserve(MAX_HEAD + (copy ? copy.properties.length : tableBytes));
  const { slab } = out;
  const method = out.offset;
  let at = slab.writeUInt32BE((BASIC_CLASS << 16) | PUBLISH_METHOD, method + FRAME_START);
  at = slab.writeUInt16BE(0, at);
  at = writeShort(slab, at, exchange);
  at = writeShort(slab, at, routingKey);
  slab[at] = mandatory ? 1 : 0;
  const header = closeFrame(slab, FrameType.method, channel, method, at + 1);

  at = slab.writeUInt32BE(BASIC_CLASS << 16, header + FRAME_START);
  at = slab.writeUInt32BE(Math.floor(body.length / 2 ** 32), at);
  at = slab.writeUInt32BE(body.length % 2 ** 32, at);
  at = copy ? at + copy.properties.copy(slab, at) : writeProperties(slab, at, publication);
  out.offset = closeFrame(slab, FrameType.header, channel, header, at);

  const room = frameMax - FRAME_START - 1;
  for (let sent = 0; sent < body.length; sent += room) {
    const part = body.length <= room ? body : body.subarray(sent, sent + room);
    out.reserve(FRAME_START);
    out.offset = openFrame(out.slab, FrameType.body, channel, out.offset, part.length);
    out.append(part);
    out.reserve(1);
    out.slab[out.offset++] = FRAME_END;
  }
  out.commit();
}

function writeProperties(slab: Buffer, start: number, { packet, table, persistent, replyTo }: Publication): number {
  const { contentType, contentEncoding, correlationId, ttl, id } = packet;
  let flags = Flag.headers | Flag.deliveryMode;
  let at = start + 2;
  if (contentType !== undefined) {
    flags |= Flag.contentType;
    at = writeShort(slab, at, contentType);
  }
  if (contentEncoding !== undefined) {
    flags |= Flag.contentEncoding;
    at = writeShort(slab, at, contentEncoding);
  }
  at = writeTable(slab, at, table);
  slab[at++] = persistent ? 2 : 1;
  if (correlationId !== undefined) {
    if (correlationId.length > 255) throw tooLong('The correlation id');
    flags |= Flag.correlationId;
    slab[at] = correlationId.length;
    slab.set(correlationId, at + 1);
    at += 1 + correlationId.length;
  }
  if (replyTo !== undefined) {
    flags |= Flag.replyTo;
    at = writeShort(slab, at, replyTo);
  }
  if (ttl !== undefined) {
    flags |= Flag.expiration;
    at = writeShort(slab, at, String(ttl));
  }
  if (id !== undefined) {
    flags |= Flag.messageId;
    at = writeShort(slab, at, id);
  }
  slab.writeUInt16BE(flags, start);
  return at;
}

function writeTable(slab: Buffer, start: number, table: Publication['table']): number {
  let at = start + 4;
  for (const name in table) {
    at = writeShort(slab, at, name);
    slab[at] = LONG_STRING;
    const length = writeText(slab, at + 5, table[name] as string);
    at = slab.writeUInt32BE(length, at + 1) + length;
  }
  slab.writeUInt32BE(at - start - 4, start);
  return at;
}

function writeShort(slab: Buffer, at: number, text: string): number {
  if (!isShortString(text)) throw tooLong(quote(text));
  const length = writeText(slab, at + 1, text);
  slab[at] = length;
  return at + 1 + length;
}

function openFrame(slab: Buffer, type: number, channel: number, start: number, length: number): number {
  slab[start] = type;
  return slab.writeUInt32BE(length, slab.writeUInt16BE(channel, start + 1));
}

/** Completes the frame whose payload was written up to `end`. */
function closeFrame(slab: Buffer, type: number, channel: number, start: number, end: number): number {
  openFrame(slab, type, channel, start, end - start - FRAME_START);
  slab[end] = FRAME_END;
  return end + 1;
}

function tooLong(what: string): MessagingError {
  return new MessagingError('TOO_LARGE', `${what} takes more than the 255 bytes that AMQP allows it. Shorten it.`);
}
