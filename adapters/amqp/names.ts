/** Channels as routing keys, and the names of queues and headers. Brokers store them, so none may change. */

import { createHash } from 'node:crypto';
import { CONTROL_PREFIX } from '../../src/core/adapter/index.js';
import { toDottedPattern } from '../shared/dotted-names.js';

export const DEFAULT_EXCHANGE = 'amq.topic';
/** The pseudo-queue of direct reply-to, and the start of each address that the broker gives out for it. */
export const DIRECT_REPLY_TO = 'amq.rabbitmq.reply-to';

/** Quorum queues add these to a redelivery. */
export const COUNT_HEADERS = ['x-acquired-count', 'x-delivery-count'];

export const MAX_SHORT_STRING = 255;
/** A request's cancellation is routed by the request's channel with a prefix, and that key must fit as well. */
const MAX_KEY = MAX_SHORT_STRING - CONTROL_PREFIX.length;

export function isShortString(text: string): boolean {
  return text.length * 3 <= MAX_SHORT_STRING || Buffer.byteLength(text) <= MAX_SHORT_STRING;
}

export function checkName(name: string): string | undefined {
  if (name.length * 3 <= MAX_KEY || Buffer.byteLength(toDottedPattern(name)) <= MAX_KEY) return undefined;
  return `its routing key may take at most ${MAX_KEY} bytes`;
}

/** `patchbus.<kind>:<subject>`, with `@<exchange>` after the kind unless that is the default one. */
export function queueName(
  kind: 'group' | 'responders' | 'private' | 'turn' | 'lock',
  subject: string,
  exchange = DEFAULT_EXCHANGE,
): string {
  const scope = exchange === DEFAULT_EXCHANGE ? '' : `@${exchange.replaceAll('%', '%25').replaceAll(':', '%3A')}`;
  const name = `patchbus.${kind}${scope}:${subject}`;
  if (isShortString(name)) return name;
  // No name that fits has "~" after its kind, so none can be mistaken for a shortened one.
  return cutToFit(`patchbus.${kind}~${digestOf(name)}${scope}:${subject}`, MAX_SHORT_STRING);
}

/** RabbitMQ routes by the headers CC and BCC, and closes the channel if they are strings. So they get other names. */
export function toWireName(header: string): string {
  return header === 'CC' || header === 'BCC' ? `patchbus-${header}` : header;
}

export function fromWireName(header: string): string {
  return header === 'patchbus-CC' ? 'CC' : header === 'patchbus-BCC' ? 'BCC' : header;
}

/** A name that is too long ends in a digest of the whole, so that two of them stay apart. */
export function shortHeaderName(name: string): string {
  if (isShortString(name)) return name;
  const end = `~${digestOf(name)}`;
  return cutToFit(name, MAX_SHORT_STRING - end.length) + end;
}

function digestOf(name: string): string {
  return createHash('sha256').update(name).digest('hex').slice(0, 32);
}

function cutToFit(text: string, bytes: number): string {
  return text.slice(0, new TextEncoder().encodeInto(text, new Uint8Array(bytes)).read);
}
