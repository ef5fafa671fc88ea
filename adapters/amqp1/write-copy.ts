/** Encodes a dead letter, or a redriven or relayed message, so that it keeps all that AMQP 1.0 can carry. */

import type { HeaderValue, OutgoingPacket } from '../../src/core/adapter/index.js';
import { ID_HEADER, KEY_HEADER, quote, valuesOf } from '../../src/core/adapter/index.js';
import { asBuffer } from '../shared/buffers.js';
import { isDeadLetter } from '../shared/dead-letters.js';
import type { Rhea } from './client-internals.js';
import { type EncodedMessage, type Entry, join, split } from './encoded-message.js';
import {
  DESTINATION_KIND,
  headerName,
  isFromMqtt,
  MESSAGE_KIND,
  MOVED_FROM_ANNOTATION,
  MOVED_FROM_PROPERTY,
  PRIVATE_REPLY,
  REPLY_KIND,
  TYPE_HEADER,
} from './jms.js';
import { PROTOCOL, type ReceivedTransfer } from './original.js';
import { Field, Header } from './sections.js';
import { isSymbol, type Routing, writeMessage } from './write-message.js';

/** Artemis acts on these: it would drop a copy as a duplicate, replace one with the next, delay it or route it away. */
const COMMAND_PROPERTIES = /^(_{1,2}AMQ_(?!ORIG_)|JMSXDeliveryCount$)/;
const COMMAND_ANNOTATIONS = ['x-opt-delivery-time', 'x-opt-delivery-delay', 'x-opt-routing-type', 'x-opt-ingress-time'];
const EMPTY = Buffer.alloc(0);

export interface Copy {
  readonly bytes: Buffer;
  /** Names the metadata that had to be changed or left out. */
  readonly altered: readonly string[];
}

export function writeCopy(rhea: Rhea, packet: OutgoingPacket, routing: Routing): Copy {
  if (packet.original?.protocol !== PROTOCOL) return translate(rhea, packet, routing);
  const { bytes, packet: received, movedFrom } = packet.original.message as ReceivedTransfer;
  let original: EncodedMessage;
  try {
    original = split(rhea, bytes);
  } catch {
    // rhea reads a message whose sizes are wrong, as it goes by the counts.
    return { bytes: translate(rhea, packet, routing).bytes, altered: ['the types of its malformed sections'] };
  }

  const sameBody = sameBytes(packet.body, received.body) && packet.contentType === received.contentType;
  const sameEncoding = packet.contentEncoding === received.contentEncoding;
  const sameHeader = (name: string): boolean =>
    name === ID_HEADER
      ? packet.id === received.id
      : name === KEY_HEADER
        ? packet.key === received.key
        : Object.hasOwn(packet.headers, name) && packet.headers[name] === received.headers[name];
  const changes = translate(
    rhea,
    {
      ...packet,
      headers: Object.fromEntries(Object.entries(packet.headers).filter(([name]) => !sameHeader(name))),
      // The received encoding says nothing about a new body.
      contentEncoding: sameEncoding ? undefined : packet.contentEncoding,
      ...(sameBody && { body: EMPTY, contentType: undefined }),
    },
    routing,
  );
  const fresh = split(rhea, changes.bytes);

  const sameReplyTo = packet.replyTo === undefined;
  // A dead letter must wait until somebody has looked at it.
  const sameExpiry = packet.ttl === undefined && !isDeadLetter(packet);
  const keepsField: Record<keyof typeof Field, boolean> = {
    messageId: sameHeader(ID_HEADER),
    userId: true,
    to: false,
    subject: sameHeader(TYPE_HEADER),
    replyTo: sameReplyTo,
    correlationId: packet.kind === 'event' && sameBytes(packet.correlationId, received.correlationId),
    contentType: sameBody,
    contentEncoding: sameBody && sameEncoding,
    absoluteExpiryTime: sameExpiry,
    creationTime: true,
    groupId: sameHeader(KEY_HEADER),
    groupSequence: sameHeader(KEY_HEADER),
    replyToGroupId: sameReplyTo,
  };
  // Otherwise a copy that goes back where the message first failed could not be rejected there again.
  const keepsMovedFrom = movedFrom !== routing.to.address;
  const keepsAnnotation = ({ name }: Entry): boolean => {
    if (name === MOVED_FROM_ANNOTATION) return keepsMovedFrom;
    if (name === MESSAGE_KIND) return sameBody;
    if (name === REPLY_KIND) return sameReplyTo;
    return name !== DESTINATION_KIND && name !== PRIVATE_REPLY && !COMMAND_ANNOTATIONS.includes(name);
  };
  const fromMqtt = isFromMqtt(original.headers.map(({ name }) => name));
  const keepsProperty = ({ name }: Entry): boolean => {
    if (name === MOVED_FROM_PROPERTY) return keepsMovedFrom;
    const header = headerName(name, fromMqtt);
    if (header !== undefined) return sameHeader(header);
    // Some of the broker's properties describe the body. The one that marks a message from MQTT explains the others.
    return !COMMAND_PROPERTIES.test(name) && (sameBody || !/^JMS_AMQP_|^mqtt\.(content|payload)/.test(name));
  };

  const copy = join({
    header: [
      fresh.header[Header.durable],
      original.header[Header.priority],
      (sameExpiry ? original : fresh).header[Header.ttl],
    ],
    annotations: [
      ...original.annotations.filter(keepsAnnotation),
      ...fresh.annotations.filter((entry) => !keepsAnnotation(entry)),
    ],
    properties: Object.entries(Field).map(
      ([name, at]) => (keepsField[name as keyof typeof Field] ? original : fresh).properties[at],
    ),
    headers: [...original.headers.filter(keepsProperty), ...fresh.headers],
    body: (sameBody ? original : fresh).body,
  });
  return { bytes: copy, altered: changes.altered };
}

/** Encodes the packet's own fields, which is all there is of a message from another protocol. */
function translate(rhea: Rhea, packet: OutgoingPacket, routing: Routing): Copy {
  const altered: string[] = [];
  const symbol = (name: string, text: string | undefined): string | undefined => {
    if (text === undefined || isSymbol(text)) return text;
    altered.push(name);
    return text.replace(/\P{ASCII}/gu, '?');
  };
  const headers: Record<string, HeaderValue> = Object.create(null);
  for (const name of Object.keys(packet.headers)) {
    const values = valuesOf(packet, name);
    if (!COMMAND_PROPERTIES.test(name)) headers[name] = values.at(-1) as HeaderValue;
    if (!(name in headers)) altered.push(quote(name));
    else if (values.length > 1) altered.push(`the earlier values of ${quote(name)}`);
  }
  if (packet.keyBytes) altered.push('the key, which is now base64');
  const contentType = symbol('the content type', packet.contentType);
  const contentEncoding = symbol('the content encoding', packet.contentEncoding ?? packet.headers['content-encoding']);
  return { bytes: writeMessage(rhea, { ...packet, contentType, contentEncoding }, routing, headers), altered };
}

function sameBytes(one: Uint8Array | undefined, other: Uint8Array | undefined): boolean {
  return one === other || (one !== undefined && other !== undefined && asBuffer(one).equals(other));
}
