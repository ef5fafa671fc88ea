/** The text of events. Whatever a publisher chose is inside one line of JSON, so it can end no line and start none. */
import type { Packet } from '../../../core/adapter/contract.js';
import type { Codecs } from '../../../core/codecs/codecs.js';
import type { ClientError } from '../../client-error.js';
import type { ClientDelivery } from '../../session/client.js';

export const HEARTBEAT = ':\n\n';
/** It comes back as a header, and Node takes 16 KiB of those in all. */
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
    // What is not what its content type says, or has no JSON form, still reaches the client as bytes.
  }
  return JSON.stringify({ channel, base64: Buffer.from(body).toString('base64'), contentType, ...metadata });
}
