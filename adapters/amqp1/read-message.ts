/** Decodes AMQP messages, from JMS clients or any other, into packets. */

import { type Packet, splitHeaders } from '../../src/core/adapter/index.js';
import { fromDotted } from '../shared/dotted-names.js';
import { type Rhea, readSections, type Typed } from './client-internals.js';
import {
  BYTES_MESSAGE,
  headerName,
  idText,
  isFromMqtt,
  MESSAGE_KIND,
  MOVED_FROM_ANNOTATION,
  MOVED_FROM_PROPERTY,
  MQTT_CONTENT_TYPE,
  OBJECT_MESSAGE,
  PRIVATE_REPLY,
  REPLY_KIND,
  TYPE_HEADER,
} from './jms.js';
import { DESTINATION_KINDS, formatDestination, parseDestination } from './names.js';
import { originalOf } from './original.js';
import { Field, type FindSections, fieldsOf, finderOf, Header, isBody, nameOf } from './sections.js';
import { entriesOf, plainText, toPlain } from './values.js';

export interface DecodedMessage {
  readonly packet: Packet;
  readonly redeliveries: number;
  /** By the sender's clock; 0 if it does not say. */
  readonly sentAt: number;
  readonly privateReply: boolean;
  /** It was rejected on the broker's dead-letter address, and the broker put it on the same address again. */
  readonly circling: boolean;
  /**
   * - `'joined'`: the transfer holds two messages, one after the other. The packet holds the bytes of both.
   * - `'unreadable'`: the packet holds the transfer's bytes.
   * - `'unaddressed'`: a wildcard matched it, and it does not say where it was sent.
   */
  readonly defect: 'joined' | 'unreadable' | 'unaddressed' | undefined;
}

const BYTES_TYPE = 'application/octet-stream';
const JAVA_OBJECT_TYPE = 'application/x-java-serialized-object';

/** It never throws: what cannot be read is passed on whole, as bytes. */
export function readMessage(rhea: Rhea, bytes: Buffer, pattern: string, wildcard: boolean): DecodedMessage {
  const raw = (): Packet => ({ channel: defaultChannel(pattern), body: bytes, contentType: BYTES_TYPE, headers: {} });
  try {
    const sections = readSections(rhea, bytes);
    const decoded = interpret(bytes, finderOf(sections), pattern, wildcard);
    return isJoined(sections) ? { ...decoded, packet: raw(), defect: 'joined' } : decoded;
  } catch {
    return { packet: raw(), redeliveries: 0, sentAt: 0, privateReply: false, circling: false, defect: 'unreadable' };
  }
}

function isJoined(sections: Typed[]): boolean {
  const names = sections.map(nameOf);
  const body = names.findIndex(isBody);
  return (
    body >= 0 && names.some((name, at) => at > body && name !== 'data' && name !== 'sequence' && name !== 'footer')
  );
}

function interpret(bytes: Buffer, find: FindSections, pattern: string, wildcard: boolean): DecodedMessage {
  const fields = fieldsOf(find, 'properties');
  const annotations = new Map(entriesOf(find('annotations')[0]));

  const properties = new Map(entriesOf(find('headers')[0]));
  const fromMqtt = isFromMqtt([...properties.keys()]);
  const entries: [string, string][] = [];
  for (const [property, value] of properties) {
    const name = headerName(property, fromMqtt);
    if (name !== undefined) entries.push([name, plainText(value)]);
  }
  const subject = textOf(fields[Field.subject]);
  if (subject !== undefined) entries.push([TYPE_HEADER, subject]);
  const { headers, headerValues, id, key } = splitHeaders(entries);

  const { body, contentType, contentEncoding } = readBody(
    find,
    textOf(fields[Field.contentType]) || textOf(properties.get(MQTT_CONTENT_TYPE)),
    textOf(fields[Field.contentEncoding]) || undefined,
    // Artemis calls every MQTT payload a bytes message, although most are JSON or text.
    fromMqtt ? undefined : annotations.get(MESSAGE_KIND)?.value,
  );

  const to = textOf(fields[Field.to]);
  const movedFrom = textOf(annotations.get(MOVED_FROM_ANNOTATION) ?? properties.get(MOVED_FROM_PROPERTY));
  const address = wildcard ? to : undefined;
  const replyAddress = textOf(fields[Field.replyTo]);
  const reply = replyAddress ? parseDestination(replyAddress) : undefined;
  const replyKind = reply?.kind ?? DESTINATION_KINDS[annotations.get(REPLY_KIND)?.value as number];
  const messageId = idText(fields[Field.messageId]);
  // A JMS requester that sets no correlation id expects its message's id back as one.
  const correlationId = idText(fields[Field.correlationId]) ?? (reply && messageId);
  const packet: Packet = {
    channel: address ? fromDotted(parseDestination(address).address) : wildcard ? defaultChannel(pattern) : pattern,
    body,
    contentType,
    contentEncoding,
    headers,
    headerValues,
    id: messageId ?? id,
    key: textOf(fields[Field.groupId]) ?? key,
    correlationId: correlationId === undefined ? undefined : Buffer.from(correlationId),
    replyTo: reply && formatDestination({ kind: replyKind, address: reply.address }),
  };
  return {
    packet: { ...packet, original: originalOf({ bytes, packet, movedFrom }, find) },
    redeliveries: Number(fieldsOf(find, 'header')[Header.deliveryCount]?.value ?? 0),
    sentAt: Number(fields[Field.creationTime]?.value ?? 0),
    privateReply: annotations.has(PRIVATE_REPLY),
    circling: movedFrom !== undefined && movedFrom === to,
    defect: wildcard && !address ? 'unaddressed' : undefined,
  };
}

/** The content encoding applies to bytes only: any other body has been turned into UTF-8 here. */
function readBody(
  find: FindSections,
  contentType: string | undefined,
  contentEncoding: string | undefined,
  kind: unknown,
): Pick<Packet, 'body' | 'contentType' | 'contentEncoding'> {
  const json = (data: unknown) => ({ body: Buffer.from(JSON.stringify(data)), contentType: 'application/json' });
  const sequences = find('sequence');
  if (sequences.length > 0) return json(sequences.flatMap(toPlain));
  const [value] = find('value');
  if (typeof value?.value === 'string') {
    // An AMQP string is UTF-8, whatever the text once was.
    return {
      body: Buffer.from(value.value),
      contentType: contentType?.replace(/charset=(?!"?utf-?8)[^;]*/i, 'charset=utf-8'),
    };
  }
  const binary = value?.type.name.startsWith('Vbin');
  if (value && !binary && value.value !== null) return json(toPlain(value));
  const parts = (value && binary ? [value] : find('data')).map((part) => part.value as Buffer);
  const body = parts.length === 1 ? (parts[0] as Buffer) : Buffer.concat(parts);
  if (kind === OBJECT_MESSAGE) return { body, contentType: JAVA_OBJECT_TYPE, contentEncoding };
  const implied = kind === BYTES_MESSAGE && body.length > 0 ? BYTES_TYPE : undefined;
  return { body, contentType: contentType ?? implied, contentEncoding };
}

function textOf(field: Typed | undefined): string | undefined {
  return typeof field?.value === 'string' ? field.value : undefined;
}

/** A channel that the pattern matches, for a message that does not say where it was sent. */
function defaultChannel(pattern: string): string {
  return pattern.replace(/[+*#]/g, '_');
}
