/** Encodes packets as AMQP messages that JMS clients understand. */
import { isUtf8 } from 'node:buffer';
import { type HeaderValue, MessagingError, type OutgoingPacket, quote } from '../../src/core/adapter/index.js';
import { asBuffer } from '../shared/buffers.js';
import type { Rhea } from './client-internals.js';
import {
  BYTES_MESSAGE,
  DESTINATION_KIND,
  idValue,
  MESSAGE_KIND,
  PRIVATE_REPLY,
  REPLY_KIND,
  TEXT_MESSAGE,
  TYPE_HEADER,
} from './jms.js';
import { DESTINATION_KINDS, type Destination } from './names.js';

export interface Routing {
  readonly to: Destination;
  readonly replyTo: Destination | undefined;
  readonly durable: boolean;
}

const TEXTUAL = /^\s*(text\/[^;]*|[^;]*[/+](json|xml)\s*)(;|$)/i;
const OTHER_CHARSET = /charset=(?!"?utf-?8)/i;
const NO_ENCODING = /^(identity|utf-?8)$/i;

/** Whether the text can be an AMQP symbol, as the content type and the content encoding are. */
export const isSymbol = (text: string): boolean => !/\P{ASCII}/u.test(text);

/** @param values The application properties, which in a copy may be bytes. */
export function writeMessage(
  rhea: Rhea,
  packet: OutgoingPacket,
  { to, replyTo, durable }: Routing,
  values: Readonly<Record<string, HeaderValue>> = packet.headers,
): Buffer {
  const { types, message } = rhea;
  const { contentType = '', contentEncoding, id, ttl } = packet;
  if (!isSymbol(contentType)) {
    const text = `AMQP 1.0 cannot carry the content type ${quote(contentType)} for ${quote(packet.channel)}.`;
    throw new MessagingError('UNSUPPORTED', `${text} Use ASCII only.`);
  }
  const body = asBuffer(packet.body);
  const isPlain = !OTHER_CHARSET.test(contentType) && (!contentEncoding || NO_ENCODING.test(contentEncoding));
  const isText = isPlain && TEXTUAL.test(contentType) && isUtf8(body);
  const kindCode = (kind: NonNullable<Destination['kind']>) => types.wrap_byte(DESTINATION_KINDS.indexOf(kind));

  const annotations: Record<string, unknown> = {};
  if (isText || !contentType.includes('java-serialized')) {
    annotations[MESSAGE_KIND] = types.wrap_byte(isText ? TEXT_MESSAGE : BYTES_MESSAGE);
  }
  // Told that a temporary queue is a queue, Artemis would create it again after its owner has gone, and keep it.
  if (to.kind === 'queue' || to.kind === 'topic') annotations[DESTINATION_KIND] = kindCode(to.kind);
  else annotations[PRIVATE_REPLY] = true;
  if (replyTo?.kind) annotations[REPLY_KIND] = kindCode(replyTo.kind);

  const { [TYPE_HEADER]: _subject, ...headers } = values;
  const correlation = packet.correlationId && asBuffer(packet.correlationId);

  return message.encode({
    durable,
    ttl,
    message_annotations: annotations,
    message_id: id === undefined ? undefined : idValue(rhea, id),
    to: to.address,
    subject: packet.headers[TYPE_HEADER],
    reply_to: replyTo?.address,
    correlation_id:
      correlation && (isUtf8(correlation) ? idValue(rhea, correlation.toString()) : types.wrap_binary(correlation)),
    content_type: packet.contentType,
    content_encoding: contentEncoding,
    creation_time: new Date(),
    group_id: packet.key,
    application_properties: headers,
    body: isText ? body.toString() : message.data_section(body),
  });
}
