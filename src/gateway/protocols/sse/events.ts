/** Formats events. All that a publisher controls is inside one line of JSON, so it cannot inject a line or an event. */
import type { Packet } from '../../../core/adapter/contract.js';
import { repeatedHeaders } from '../../../core/adapter/packets.js';
import { stringifyNumbers } from '../../../core/codecs/json-number.js';
import { decodeVerbatim, type PassThroughContext } from '../../../core/codecs/pass-through.js';
import { MessagingError } from '../../../core/errors/messaging-error.js';
import { quote, reasonOf } from '../../../core/errors/text.js';
import type { ClientError } from '../../client-error.js';
import type { ClientDelivery } from '../../session/client.js';

export const HEARTBEAT = ':\n\n';
/** The client sends it back as the header `Last-Event-ID`, and Node allows 16 KiB of headers in all. */
const MAX_POSITION_LENGTH = 4096;

export function messageEvent({ packet, position }: ClientDelivery, context: PassThroughContext): string {
  let id = '';
  if (position !== undefined && position.length <= MAX_POSITION_LENGTH) id = `id: ${position}\n`;
  else if (position !== undefined) {
    const text = `The position of a message on ${quote(packet.channel)} is too long for the id of a server-sent event`;
    const effect = 'A client that reconnects will get messages again. Follow a pattern with fewer partitions';
    context.reporter.warn(`${text}. ${effect}.`, { key: 'SSE position' });
  }
  return `${id}data: ${toJson(packet, context)}\n\n`;
}

export const isMessageEvent = (event: string): boolean => event.startsWith('data:') || event.startsWith('id:');

export function noticeEvent({ code, message }: ClientError): string {
  return `event: notice\ndata: ${JSON.stringify({ code, message })}\n\n`;
}

function toJson(packet: Packet, context: PassThroughContext): string {
  const { channel, contentType, headers, key, id } = packet;
  const metadata = {
    id,
    key,
    headers: Object.keys(headers).length > 0 ? headers : undefined,
    headerValues: repeatedHeaders(packet),
  };
  const asBytes = (bytes: Uint8Array, contentEncoding?: string): string =>
    JSON.stringify({
      channel,
      base64: Buffer.from(bytes).toString('base64'),
      contentType,
      contentEncoding,
      ...metadata,
    });
  try {
    const data = decodeVerbatim(context, packet);
    // A codec's own bytes are not of the content type, so they go as the body.
    if (data instanceof Uint8Array)
      return asBytes(context.codecs.hasCodec(contentType) ? context.codecs.unpack(packet).body : data);
    return stringifyNumbers({ channel, data, ...metadata });
  } catch (cause) {
    const reason = reasonOf(cause instanceof MessagingError ? (cause.cause ?? cause) : cause);
    const text = `A message on ${quote(channel)} goes to server-sent events as base64, and not as data: ${reason}`;
    context.reporter.warn(`${text}. Fix its sender, or have the page read "base64".`, { key: 'SSE base64' });
    return asBytes(packet.body, packet.contentEncoding);
  }
}
