/** Converts received AMQP messages to packets. */
import { isUtf8 } from 'node:buffer';
import type { Message } from 'amqplib';
import type { ConnectContext, OriginalMessage, Packet } from '../../src/core/adapter/index.js';
import { bytesAsText, ID_HEADER, KEY_HEADER, quote, splitHeaders } from '../../src/core/adapter/index.js';
import { fromDotted } from '../shared/dotted-names.js';
import { propertyBytes } from './client-internals.js';
import { COUNT_HEADERS, fromWireName, isShortString } from './names.js';
import { decodeProperties, decodeTable, encodeTable, type Field, type Properties, STRING_TYPE } from './properties.js';
import { headerValueOf, isText } from './values.js';

export const PROTOCOL = 'amqp';

/** The fields of a packet that come from a message's properties. */
export type Metadata = Omit<Packet, 'channel' | 'body' | 'original' | 'tombstone'>;

/** The properties that a packet has no field for, by amqplib's names and by AMQP's. */
const UNTRANSLATED = [
  ['priority', 'priority'],
  ['timestamp', 'timestamp'],
  ['type', 'type'],
  ['userId', 'user_id'],
  ['appId', 'app_id'],
  ['clusterId', 'cluster_id'],
] as const;

/** A received message, kept for its copies. Nothing is worked out until one is made. */
export class Original implements OriginalMessage {
  readonly protocol = PROTOCOL;
  readonly message: Message;

  constructor(message: Message) {
    this.message = message;
  }

  untranslated(): string[] {
    const { properties } = this.message;
    const names: string[] = UNTRANSLATED.filter(([name]) => properties[name]).map(([, shown]) => shown);
    // A relayed request gets its expiration again from its timeout.
    if (properties.expiration && !properties.replyTo) names.push('expiration');
    if (properties.messageId && properties.headers?.[ID_HEADER] !== undefined) names.push(`the header "${ID_HEADER}"`);
    const bytes = propertyBytes(properties);
    for (const field of decodeTable(bytes && decodeProperties(bytes).headers)) {
      const name = nameOf(field);
      if (!isUtf8(field.name)) names.push(`the name of the header ${quote(name)}`);
      else if (!isText(field) && !COUNT_HEADERS.includes(name)) names.push(`the type of the header ${quote(name)}`);
    }
    return names;
  }
}

/** @param direct The channel of a message sent straight to the queue, whose routing key is the queue's name. */
export function toPacket(message: Message, direct: string | undefined, context: ConnectContext): Packet {
  const { fields, properties, content } = message;
  const channel = (fields.exchange === '' && direct) || fromDotted(fields.routingKey);
  const original = new Original(message);
  const bytes = propertyBytes(properties);
  if (bytes) {
    const exact = decodeProperties(bytes);
    if (exact.messageId && !isShortString(bytesAsText(exact.messageId))) warnOfId(channel, context);
    return { channel, body: content, original, ...metadataOf(exact) };
  }
  const entries: [string, string][] = [];
  for (const name in properties.headers) {
    if (!COUNT_HEADERS.includes(name)) entries.push([fromWireName(name), properties.headers[name]]);
  }
  const { headers, headerValues, id, key } = splitHeaders(entries);
  return {
    channel,
    body: content,
    contentType: properties.contentType || undefined,
    contentEncoding: properties.contentEncoding || undefined,
    headers,
    headerValues,
    id: properties.messageId || id,
    key,
    correlationId: properties.correlationId === undefined ? undefined : Buffer.from(properties.correlationId),
    replyTo: properties.replyTo || undefined,
    original,
  };
}

export function metadataOf(properties: Properties): Metadata {
  const fields = decodeTable(properties.headers).filter((field) => !COUNT_HEADERS.includes(nameOf(field)));
  const { headers, headerValues, id, key } = splitHeaders(fields.map((field) => [nameOf(field), headerValueOf(field)]));
  const keyField = key === undefined ? undefined : fields.findLast((field) => nameOf(field) === KEY_HEADER);
  return {
    contentType: shortText(properties.contentType) || undefined,
    contentEncoding: shortText(properties.contentEncoding) || undefined,
    headers,
    headerValues,
    id: idText(properties.messageId) || id,
    key,
    keyBytes: keyField && isText(keyField) && !isUtf8(keyField.bytes) ? keyField.bytes : undefined,
    correlationId: properties.correlationId,
    replyTo: properties.replyTo?.toString() || undefined,
  };
}

/** A message's properties as they arrived. */
export function exactProperties(message: Message): Properties {
  const bytes = propertyBytes(message.properties);
  if (bytes) return decodeProperties(bytes);
  // The fast decoder takes only messages that it reads without loss: text, and the delivery mode.
  const { headers, deliveryMode, ...texts } = message.properties;
  const properties: Properties = {};
  for (const [name, text] of Object.entries(texts)) {
    if (typeof text === 'string') properties[name as keyof typeof texts] = Buffer.from(text);
  }
  if (deliveryMode !== undefined) properties.deliveryMode = Buffer.of(deliveryMode);
  const toField = ([name, text]: [string, unknown]): Field => ({
    name: Buffer.from(name),
    type: STRING_TYPE,
    bytes: Buffer.from(String(text)),
  });
  if (headers) properties.headers = encodeTable(Object.entries(headers).map(toField));
  return properties;
}

/** The name that a header has in a packet. */
export function nameOf(field: Field): string {
  return fromWireName(shortText(field.name));
}

/** @param counted The queue may count deliveries. A classic one tells only whether there was an earlier delivery. */
export function redeliveriesOf({ fields, properties }: Message, counted: boolean): number {
  if (!fields.redelivered) return 0;
  const counts = counted ? COUNT_HEADERS.map((name) => properties.headers?.[name]) : [];
  return Math.max(1, ...counts.filter(Number.isSafeInteger));
}

/** An id that is not UTF-8 becomes Base64, so that `dedupe` can tell two of them apart. */
function idText(bytes: Buffer | undefined): string {
  const text = bytes ? bytesAsText(bytes) : '';
  return isShortString(text) ? text : shortText(bytes);
}

/** An invalid UTF-8 byte is decoded as U+FFFD, of three bytes, which can make a short string too long to send again. */
function shortText(bytes: Buffer | undefined): string {
  const text = bytes?.toString() ?? '';
  return isShortString(text) ? text : text.replaceAll('\ufffd', '?');
}

function warnOfId(channel: string, context: ConnectContext): void {
  const text = `A message on ${quote(channel)} has a binary id that is too long for Base64, so its "id" lacks some bytes`;
  const cure = 'Have its publisher send ids as text, or of at most 189 bytes.';
  context.warn?.(`${text} and "dedupe" may take it for another. ${cure}`, { key: 'amqp binary id', altered: 1 });
}
