/** Decodes AMQP messages, from JMS clients or any other, into packets. */

import { type Packet, splitHeaders } from '../../src/core/adapter/index.js';
import { fromDotted } from '../shared/dotted-names.js';
import { type Rhea, readSections, type Typed } from './client-internals.js';
import { BYTES_MESSAGE, idText, MESSAGE_KIND, OBJECT_MESSAGE, PRIVATE_REPLY, REPLY_KIND, TYPE_HEADER } from './jms.js';
import { DESTINATION_KINDS, formatDestination, parseDestination } from './names.js';
import { entriesOf, plainText, toPlain } from './values.js';

export interface DecodedMessage {
  readonly packet: Packet;
  readonly redeliveries: number;
  /** By the sender's clock; 0 if it does not say. */
  readonly sentAt: number;
  readonly privateReply: boolean;
  /** The transfer holds two messages, one after the other. The packet holds the bytes of both. */
  readonly joined: boolean;
}

/** A section's descriptor is a number or a symbol. */
const SECTIONS = {
  header: [0x70, 'amqp:header:list'],
  annotations: [0x72, 'amqp:message-annotations:map'],
  properties: [0x73, 'amqp:properties:list'],
  headers: [0x74, 'amqp:application-properties:map'],
  data: [0x75, 'amqp:data:binary'],
  sequence: [0x76, 'amqp:amqp-sequence:list'],
  value: [0x77, 'amqp:amqp-value:*'],
  footer: [0x78, 'amqp:footer:map'],
} satisfies Record<string, unknown[]>;
const BODIES: unknown[] = [...SECTIONS.data, ...SECTIONS.sequence, ...SECTIONS.value];
const AFTER_BODY: unknown[] = [...SECTIONS.data, ...SECTIONS.sequence, ...SECTIONS.footer];
type FindSections = (name: keyof typeof SECTIONS) => Typed[];

const BYTES_TYPE = 'application/octet-stream';
const JAVA_OBJECT_TYPE = 'application/x-java-serialized-object';
/** The broker's own properties. It would act on some of them if a dead letter or a relayed message carried them. */
const BROKER_PROPERTIES = /^(_{1,2}AMQ_|JMS_AMQP_|JMSXDeliveryCount$|JMSXGroupID$|NATIVE_MESSAGE_ID$|mqtt\.)/;
/** Where Artemis puts the parts of an MQTT message. */
const MQTT_QOS = 'mqtt.qos.level';
const MQTT_CONTENT_TYPE = 'mqtt.content.type';
const MQTT_USER_PROPERTY = /^mqtt\.ordered\.user\.property\.\d+\./;

/** It never throws: what cannot be read is passed on whole, as bytes. */
export function readMessage(rhea: Rhea, bytes: Buffer, pattern: string, wildcard: boolean): DecodedMessage {
  const raw = (): Packet => ({ channel: defaultChannel(pattern), body: bytes, contentType: BYTES_TYPE, headers: {} });
  try {
    const sections = readSections(rhea, bytes);
    const find: FindSections = (name) =>
      sections.filter(({ descriptor }) => (SECTIONS[name] as unknown[]).includes(descriptor?.value));
    const decoded = interpret(find, pattern, wildcard);
    return isJoined(sections) ? { ...decoded, packet: raw(), joined: true } : decoded;
  } catch {
    return { packet: raw(), redeliveries: 0, sentAt: 0, privateReply: false, joined: false };
  }
}

function isJoined(sections: Typed[]): boolean {
  const body = sections.findIndex(({ descriptor }) => BODIES.includes(descriptor?.value));
  return body >= 0 && sections.some(({ descriptor }, index) => index > body && !AFTER_BODY.includes(descriptor?.value));
}

function interpret(find: FindSections, pattern: string, wildcard: boolean): DecodedMessage {
  const fields = (name: 'header' | 'properties') => (find(name)[0]?.value ?? []) as (Typed | undefined)[];
  const [messageId, , to, subject, replyTo, correlation, contentType, , , created, group] = fields('properties');
  const annotations = new Map(entriesOf(find('annotations')[0]));

  const properties = new Map(entriesOf(find('headers')[0]));
  // Artemis calls every MQTT payload a bytes message, although most are JSON or text.
  const kind = properties.has(MQTT_QOS) ? undefined : annotations.get(MESSAGE_KIND)?.value;
  const entries = [...properties]
    .map(([name, value]) => [name.replace(MQTT_USER_PROPERTY, ''), value] as const)
    .filter(([name]) => !BROKER_PROPERTIES.test(name))
    .map(([name, value]) => [name, plainText(value)] as const);
  const type = textOf(subject);
  if (type !== undefined) entries.push([TYPE_HEADER, type]);
  const { headers, id, key } = splitHeaders(entries);

  const address = wildcard ? textOf(to) : undefined;
  const replyAddress = textOf(replyTo);
  const reply = replyAddress ? parseDestination(replyAddress) : undefined;
  const replyKind = reply?.kind ?? DESTINATION_KINDS[annotations.get(REPLY_KIND)?.value as number];
  // A JMS requester that sets no correlation id expects its message's id back as one.
  const correlationId = idText(correlation) ?? (reply && idText(messageId));
  return {
    packet: {
      channel: address ? fromDotted(parseDestination(address).address) : wildcard ? defaultChannel(pattern) : pattern,
      ...readBody(find, textOf(contentType) || textOf(properties.get(MQTT_CONTENT_TYPE)), kind),
      headers,
      id: idText(messageId) ?? id,
      key: textOf(group) ?? key,
      correlationId: correlationId === undefined ? undefined : Buffer.from(correlationId),
      replyTo: reply && formatDestination({ kind: replyKind, address: reply.address }),
    },
    redeliveries: Number(fields('header')[4]?.value ?? 0),
    sentAt: Number(created?.value ?? 0),
    privateReply: annotations.has(PRIVATE_REPLY),
    joined: false,
  };
}

function readBody(
  find: FindSections,
  contentType: string | undefined,
  kind: unknown,
): Pick<Packet, 'body' | 'contentType'> {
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
  if (kind === OBJECT_MESSAGE) return { body, contentType: JAVA_OBJECT_TYPE };
  return { body, contentType: contentType ?? (kind === BYTES_MESSAGE && body.length > 0 ? BYTES_TYPE : undefined) };
}

function textOf(field: Typed | undefined): string | undefined {
  return typeof field?.value === 'string' ? field.value : undefined;
}

/** A channel that the pattern matches, for a message that does not say where it was sent. */
function defaultChannel(pattern: string): string {
  return pattern.replace(/[+*#]/g, '_');
}
