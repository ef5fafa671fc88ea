/** Converts packets to AMQP messages, and back. */

import type { Message } from 'amqplib';
import type { OutgoingPacket, Packet } from '../../src/core/adapter/index.js';
import { KEY_HEADER, MessagingError, quote, splitHeaders } from '../../src/core/adapter/index.js';
import { sizeOfText } from '../shared/buffers.js';
import { fromDotted, toDotted } from '../shared/dotted-names.js';
import { correlationBytes } from './client-internals.js';
import { isShortString } from './names.js';
import type { Settings } from './options.js';
import { plainText } from './values.js';

/** One `basic.publish`. Its other properties are read from `packet`. */
export interface Publication {
  readonly packet: OutgoingPacket;
  readonly exchange: string;
  readonly routingKey: string;
  readonly mandatory: boolean;
  readonly persistent: boolean;
  readonly replyTo: string | undefined;
  readonly table: Packet['headers'];
  /** The encoded size of `table`. */
  readonly tableBytes: number;
}

/** RabbitMQ routes by these headers, and closes the channel if they are strings. So they are sent under other names. */
const ROUTING_HEADERS = { CC: 'patchbus-CC', BCC: 'patchbus-BCC' } as const;
/** Quorum queues add these to a redelivery. */
const COUNT_HEADERS = ['x-acquired-count', 'x-delivery-count'];
/** Other clients built on amqplib could not republish a larger header table. */
const MAX_HEADER_TABLE = 64 * 1024;
/** The most that a content header frame takes besides its headers, with the properties that we set. */
const OTHER_PROPERTIES = 1100;

/** What the connection decides about a packet, beyond the packet's own fields. */
export interface PublishContext {
  readonly replyTo?: string | undefined;
  /** It is an error if no queue takes the message. */
  readonly mustArrive?: boolean;
  readonly frameMax: number;
}

export function toPublication(packet: OutgoingPacket, settings: Settings, context: PublishContext): Publication {
  const { kind, channel } = packet;
  const queue = kind === 'reply' ? channel : settings.sendTo.get(channel);
  const table = toTable(packet);
  return {
    packet,
    exchange: queue === undefined ? settings.exchange : '',
    routingKey: queue ?? toDotted(channel),
    mandatory: kind === 'request' || (kind === 'event' && (queue !== undefined || context.mustArrive === true)),
    // A restart of the broker ends a request anyway, so writing one to disk would only slow it.
    persistent: settings.persistent && kind !== 'request',
    replyTo: context.replyTo,
    table,
    tableBytes: measureTable(channel, table, Math.min(MAX_HEADER_TABLE, context.frameMax - OTHER_PROPERTIES)),
  };
}

function toTable({ headers, key }: OutgoingPacket): Packet['headers'] {
  const table: Record<string, string> = key === undefined ? headers : { ...headers, [KEY_HEADER]: key };
  if (table.CC === undefined && table.BCC === undefined) return table;
  const { CC, BCC, ...others } = table;
  if (CC !== undefined) others[ROUTING_HEADERS.CC] = CC;
  if (BCC !== undefined) others[ROUTING_HEADERS.BCC] = BCC;
  return others;
}

function measureTable(channel: string, table: Packet['headers'], limit: number): number {
  let size = 4;
  for (const name in table) size += 6 + sizeOfText(name) + sizeOfText(table[name] as string);
  if (size <= limit) return size;
  const text = `The headers for ${quote(channel)} take ${size} bytes, and this connection carries at most ${limit}.`;
  throw new MessagingError('TOO_LARGE', `${text} Put large values in the payload.`);
}

/** @param direct The channel of a message sent straight to the queue, whose routing key is the queue's name. */
export function toPacket({ fields, properties, content }: Message, direct?: string): Packet {
  const entries: [string, string][] = [];
  for (const name in properties.headers) {
    if (COUNT_HEADERS.includes(name)) continue;
    const ownName = name === ROUTING_HEADERS.CC ? 'CC' : name === ROUTING_HEADERS.BCC ? 'BCC' : resendable(name);
    entries.push([ownName, plainText(properties.headers[name])]);
  }
  const { headers, id, key } = splitHeaders(entries);
  return {
    channel: (fields.exchange === '' && direct) || fromDotted(fields.routingKey),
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

/** An invalid UTF-8 byte is decoded as U+FFFD, of three bytes, which can make a short string too long to send again. */
function resendable(text: string): string {
  return isShortString(text) ? text : text.replaceAll('\ufffd', '?');
}
