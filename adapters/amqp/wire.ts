/** Packets as AMQP messages, and back. */
import { isUtf8 } from 'node:buffer';
import type { Message, Options } from 'amqplib';
import {
  KEY_HEADER,
  MessagingError,
  type OutgoingPacket,
  type Packet,
  quote,
  splitHeaders,
} from '../../src/adapter/index.js';
import { asBuffer } from '../buffers.js';
import { correlationBytes } from './client-internals.js';
import { fieldText } from './field-text.js';
import { fromRoutingKey, isShortString, toRoutingKey } from './names.js';
import type { Settings } from './options.js';

/** The arguments of one `basic.publish`. */
export interface Publication {
  readonly packet: OutgoingPacket;
  readonly exchange: string;
  readonly routingKey: string;
  readonly options: Options.Publish;
  /** A correlation id that is no UTF-8, for which `options` holds a placeholder. */
  readonly correlationBytes: Uint8Array | undefined;
}

/** RabbitMQ routes by these, and closes the channel if they are strings. They travel under other names. */
const ROUTING_HEADERS = { CC: 'patchbus-CC', BCC: 'patchbus-BCC' } as const;
/** Quorum queues add these to a redelivery. */
const COUNT_HEADERS = ['x-acquired-count', 'x-delivery-count'];
/** amqplib encodes headers in a buffer of this size. */
const MAX_HEADER_TABLE = 64 * 1024;
/** The most that a content header frame takes besides its headers, with the properties that we set. */
const OTHER_PROPERTIES = 1100;

/** What the connection knows of a packet beyond its fields. */
export interface Handling {
  readonly replyTo?: string | undefined;
  /** It is an error if no queue takes the message. */
  readonly mustArrive?: boolean;
  readonly frameMax: number;
}

export function toPublication(packet: OutgoingPacket, settings: Settings, handling: Handling): Publication {
  const { kind, channel, contentType, id, ttl } = packet;
  const queue = kind === 'reply' ? channel : settings.sendTo.get(channel);
  const correlationId = packet.correlationId && asBuffer(packet.correlationId);
  const binary = correlationId && !isUtf8(correlationId) ? correlationId : undefined;
  return {
    packet,
    exchange: queue === undefined ? settings.exchange : '',
    routingKey: queue ?? toRoutingKey(channel),
    correlationBytes: binary,
    options: {
      mandatory: kind === 'request' || (kind === 'event' && (queue !== undefined || handling.mustArrive === true)),
      // A restart of the broker ends a request anyway, so writing one to disk would only slow it.
      persistent: settings.persistent && kind !== 'request',
      contentType,
      headers: toHeaders(packet, Math.min(MAX_HEADER_TABLE, handling.frameMax - OTHER_PROPERTIES)),
      messageId: id,
      correlationId: binary ? '?'.repeat(binary.length) : correlationId?.toString(),
      replyTo: handling.replyTo,
      expiration: ttl,
    },
  };
}

function toHeaders({ channel, headers, key }: OutgoingPacket, limit: number): Packet['headers'] | undefined {
  let table: Record<string, string> = key === undefined ? headers : { ...headers, [KEY_HEADER]: key };
  if (table.CC !== undefined || table.BCC !== undefined) {
    const { CC, BCC, ...others } = table;
    if (CC !== undefined) others[ROUTING_HEADERS.CC] = CC;
    if (BCC !== undefined) others[ROUTING_HEADERS.BCC] = BCC;
    table = others;
  }
  let size = 4;
  for (const name in table) size += 6 + Buffer.byteLength(name) + Buffer.byteLength(table[name] as string);
  // amqplib makes a prototype of any table that it is given, which is slow.
  if (size <= limit) return size === 4 ? undefined : table;
  const text = `The headers for ${quote(channel)} take ${size} bytes, and this connection carries at most ${limit}.`;
  throw new MessagingError('TOO_LARGE', `${text} Put large values in the payload.`);
}

/** @param direct The channel of a message that was sent straight to the queue, whose routing key is the queue's name. */
export function toPacket({ fields, properties, content }: Message, direct?: string): Packet {
  const entries: [string, string][] = [];
  for (const name in properties.headers) {
    if (COUNT_HEADERS.includes(name)) continue;
    const own = name === ROUTING_HEADERS.CC ? 'CC' : name === ROUTING_HEADERS.BCC ? 'BCC' : resendable(name);
    entries.push([own, fieldText(properties.headers[name])]);
  }
  const { headers, id, key } = splitHeaders(entries);
  return {
    channel: (fields.exchange === '' && direct) || fromRoutingKey(fields.routingKey),
    body: content,
    contentType: properties.contentType ? resendable(properties.contentType) : undefined,
    headers,
    id: properties.messageId ? resendable(properties.messageId) : id,
    key,
    correlationId: correlationBytes(properties),
    replyTo: properties.replyTo || undefined,
  };
}

/** Classic queues say only whether there was an earlier delivery. */
export function redeliveriesOf({ fields, properties }: Message): number {
  if (!fields.redelivered) return 0;
  const counts = COUNT_HEADERS.map((name) => properties.headers?.[name]);
  return Math.max(1, ...counts.filter(Number.isSafeInteger));
}

/** Each byte that is no UTF-8 has become three, which could make a short string too long for a dead letter. */
function resendable(text: string): string {
  return text.length * 3 <= 255 || isShortString(text) ? text : text.replaceAll('\ufffd', '?');
}
