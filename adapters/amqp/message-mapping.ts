/** Converts packets to AMQP messages. */

import type { OutgoingPacket, Packet } from '../../src/core/adapter/index.js';
import { KEY_HEADER, MessagingError, quote } from '../../src/core/adapter/index.js';
import { sizeOfText } from '../shared/buffers.js';
import { isDeadLetter } from '../shared/dead-letters.js';
import { toDotted } from '../shared/dotted-names.js';
import { type Copy, type CopyTarget, toCopy } from './copies.js';
import { toWireName } from './names.js';
import type { Settings } from './options.js';

/** One `basic.publish`. Its other properties are read from `packet`. */
export interface Publication {
  readonly packet: OutgoingPacket;
  readonly exchange: string;
  readonly routingKey: string;
  /** The broker returns the message if no queue takes it. */
  readonly mandatory: boolean;
  /** A return fails the message. Otherwise it is only reported. */
  readonly mustArrive: boolean;
  readonly persistent: boolean;
  readonly replyTo: string | undefined;
  readonly table: Packet['headers'];
  /** The encoded size of `table`. */
  readonly tableBytes: number;
  /** If set, it has all the properties, in place of `packet` and the four fields above. */
  readonly copy: Copy | undefined;
}

/** Other clients built on amqplib could not republish a larger header table. */
const MAX_HEADER_TABLE = 64 * 1024;
/** The most that a content header frame takes besides its headers, with the properties that we set except `contentEncoding`. */
const OTHER_PROPERTIES = 1100;
const NO_TABLE = {};

/** What the connection decides about a packet, beyond the packet's own fields. */
export interface PublishContext extends CopyTarget {
  readonly replyTo?: string | undefined;
  /** It is an error if no queue takes the message. */
  readonly mustArrive?: boolean;
}

export function toPublication(packet: OutgoingPacket, settings: Settings, context: PublishContext): Publication {
  const { kind, channel } = packet;
  const queue = kind === 'reply' ? channel : settings.sendTo.get(channel);
  const { replyTo, frameMax } = context;
  const mustArrive = kind === 'request' || (kind === 'event' && (queue !== undefined || context.mustArrive === true));
  // A restart of the broker ends a request anyway, so writing one to disk would only slow it.
  const persistent = settings.persistent && kind !== 'request';
  const copy = packet.copy ? toCopy(packet, { replyTo, persistent }, context) : undefined;
  const room = frameMax - OTHER_PROPERTIES - (packet.contentEncoding === undefined ? 0 : 256);
  const table = copy ? NO_TABLE : toTable(packet);
  return {
    packet,
    exchange: queue === undefined ? settings.exchange : '',
    routingKey: queue ?? toDotted(channel),
    mandatory: mustArrive || isDeadLetter(packet),
    mustArrive,
    persistent,
    replyTo,
    table,
    tableBytes: measureTable(channel, table, Math.min(MAX_HEADER_TABLE, room)),
    copy,
  };
}

function toTable({ headers, key }: OutgoingPacket): Packet['headers'] {
  const table: Record<string, string> = key === undefined ? headers : { ...headers, [KEY_HEADER]: key };
  if (table.CC === undefined && table.BCC === undefined) return table;
  const { CC, BCC, ...others } = table;
  if (CC !== undefined) others[toWireName('CC')] = CC;
  if (BCC !== undefined) others[toWireName('BCC')] = BCC;
  return others;
}

function measureTable(channel: string, table: Packet['headers'], limit: number): number {
  let size = 4;
  for (const name in table) size += 6 + sizeOfText(name) + sizeOfText(table[name] as string);
  if (size <= limit) return size;
  const text = `The headers for ${quote(channel)} take ${size} bytes, and this connection carries at most ${limit}.`;
  throw new MessagingError('TOO_LARGE', `${text} Put large values in the payload.`);
}
