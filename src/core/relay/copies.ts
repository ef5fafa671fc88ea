/** What a relay carries of a message, and what it tells the user that it cannot. */
import type { Packet } from '../adapter/contract.js';
import { copyHeaders } from '../adapter/headers.js';
import { ENCODING_HEADER, isEncodingHeader } from '../codecs/content-encoding.js';
import { JSON_TYPE } from '../codecs/content-type.js';
import { toUtf8 } from '../codecs/utf8.js';
import { printable, quote } from '../errors/text.js';
import { type BusExtension, contentOf, ORIGIN_HEADER, VIA_HEADER } from '../extension.js';

export type Content = ReturnType<typeof contentOf>;

const encodingHeadersOf = ({ headers }: Content): string[] => Object.keys(headers).filter(isEncodingHeader);

const staysOnProtocol = ({ original }: Content, from: BusExtension, to: BusExtension): boolean =>
  from === to || (original !== undefined && original.protocol === to.adapter.protocol);

/** A tombstone gets a body, and a content encoding a header, for a broker that has no field for them. */
export function contentFor(packet: Packet, from: BusExtension, to: BusExtension): Content {
  const content = contentOf(packet);
  if (packet.tombstone) return { ...content, body: toUtf8('null'), contentType: JSON_TYPE };
  const { contentEncoding } = content;
  if (!contentEncoding || staysOnProtocol(content, from, to)) return content;
  const headers = copyHeaders(content.headers, ...encodingHeadersOf(content));
  headers[ENCODING_HEADER] = contentEncoding;
  return { ...content, headers };
}

/** The content with other data, to which the encoding of the old body does not apply. */
export function withData(content: Content, data: unknown, channel: string, to: BusExtension): Content {
  const { body, contentType } = to.codecs.encode(channel, data, undefined, true);
  const headers = copyHeaders(content.headers, ...encodingHeadersOf(content));
  return { ...content, body, contentType, contentEncoding: undefined, headers, tombstone: data === null };
}

/**
 * Warns if the target's protocol has no place for part of a message.
 *
 * @param replyTo The reply address of a request that crosses as an event.
 */
export function warnOfLosses(
  content: Content,
  from: BusExtension,
  to: BusExtension,
  pattern: string,
  replyTo?: string,
): void {
  if (to.capabilities.headers && staysOnProtocol(content, from, to)) return;
  const lost = [...(content.original?.untranslated?.() ?? [])];
  if (replyTo !== undefined) lost.push('reply address');
  if (!to.capabilities.headers) {
    // Not the id or the content type: every message has them, and a plain subscriber needs neither.
    if (content.key !== undefined) lost.push('key');
    if (Object.keys(copyHeaders(content.headers, VIA_HEADER, ORIGIN_HEADER)).length > 0) lost.push('headers');
  }
  if (lost.length === 0) return;
  const text = `${to.adapter.url} has no place for part of a message relayed from ${quote(pattern)}: ${printable(lost.join(', '))}.`;
  const hint = 'It went without. To keep that, put it in the payload with "transform".';
  from.reporter.warn(`${text} ${hint}`, { key: `relay loses ${pattern}`, altered: 1 });
}
