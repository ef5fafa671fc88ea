/** Channels as addresses, and the names of subscriptions. Brokers store both, so neither may change. */

import { MessagingError, quote } from '../../src/core/adapter/index.js';
import { fromDotted, toDottedPattern } from '../shared/dotted-names.js';

/** In the order of the codes that the JMS mapping gives them. */
export const DESTINATION_KINDS = ['queue', 'topic', 'temp-queue', 'temp-topic'] as const;

export interface Destination {
  /** `undefined` if the address came from a sender that does not use the JMS mapping. */
  readonly kind: (typeof DESTINATION_KINDS)[number] | undefined;
  readonly address: string;
}

const QUALIFIED = /^(queue|topic|temp-queue|temp-topic):\/\/(.*)$/s;
const STAR_IN_LEVEL = /[^/]\*|\*[^/]/;
const MAX_REPLY_ADDRESS = 2048;

/** Artemis takes commands and sends notifications under `activemq.`. */
export const isReservedByBroker = (channel: string): boolean => channel.startsWith('activemq/');

export function checkName(name: string): string | undefined {
  if (STAR_IN_LEVEL.test(name))
    return 'the broker takes an address with "*" for a wildcard, and refuses messages to it';
  if (name.includes('::') || name.includes('?')) return 'an address may hold neither "::" nor "?"';
  return isReservedByBroker(name) ? 'the broker keeps "activemq/" for itself' : undefined;
}

/** The broker cuts a link's name at `|`, and reads `::` in a queue's name as a separator. */
export function subscriptionName(group: string, pattern: string): string {
  return `${group}:${toDottedPattern(pattern).replace(/[%|:]/g, encodeURIComponent)}`;
}

/** Reads `queue://orders` and the like, or a bare address. */
export function parseDestination(text: string): Destination {
  const [, kind, address = text] = QUALIFIED.exec(text) ?? [];
  return { kind: kind as Destination['kind'], address };
}

export function formatDestination({ kind, address }: Destination): string {
  return kind ? `${kind}://${address}` : address;
}

/** Parses a requester's reply address. Throws `INVALID_CHANNEL` for one that is unsafe to send to. */
export function replyDestination(text: string): Destination {
  const destination = parseDestination(text);
  const { address } = destination;
  const wildcard = address.split('.').some((word) => word === '*' || word === '#');
  if (address !== '' && address.length <= MAX_REPLY_ADDRESS && !wildcard && !isReservedByBroker(fromDotted(address))) {
    return destination;
  }
  const why = "It is empty, too long, a wildcard or one of the broker's own.";
  throw new MessagingError('INVALID_CHANNEL', `Cannot answer to the requester's address ${quote(text)}. ${why}`);
}
