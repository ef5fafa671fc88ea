/** Formats events. All that a publisher controls is inside one line of JSON, so it cannot inject a line or an event. */
import type { Packet } from '../../../core/adapter/contract.js';
import type { Codecs } from '../../../core/codecs/codecs.js';
import type { ClientError } from '../../client-error.js';
import type { ClientDelivery } from '../../session/client.js';

export const HEARTBEAT = ':\n\n';
/** The client sends it back as the header `Last-Event-ID`, and Node allows 16 KiB of headers in all. */
const MAX_POSITION_LENGTH = 4096;

export function messageEvent({ packet, position }: ClientDelivery, codecs: Codecs): string {
  const id = position !== undefined && position.length <= MAX_POSITION_LENGTH ? `id: ${position}\n` : '';
  return `${id}data: ${toJson(packet, codecs)}\n\n`;
}

export function noticeEvent({ code, message }: ClientError): string {
  return `event: notice\ndata: ${JSON.stringify({ code, message })}\n\n`;
}

function toJson({ channel, body, contentType, headers, key, id, tombstone }: Packet, codecs: Codecs): string {
  const metadata = { id, key, headers: Object.keys(headers).length > 0 ? headers : undefined };
  try {
    const data = tombstone ? null : codecs.decode(channel, body, contentType);
    if (!(data instanceof Uint8Array)) return JSON.stringify({ channel, data, ...metadata });
  } catch {
    // A body that cannot be decoded, or whose data has no JSON form, is sent as bytes.
  }
  return JSON.stringify({ channel, base64: Buffer.from(body).toString('base64'), contentType, ...metadata });
}
