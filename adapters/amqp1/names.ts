/** Channels as addresses, and the names of subscriptions. Brokers store both, so neither may change. */
import { MessagingError, patternLevels, quote } from '../../src/adapter/index.js';

/** In the order of the codes that the JMS mapping gives them. */
export const DESTINATION_KINDS = ['queue', 'topic', 'temp-queue', 'temp-topic'] as const;

export interface Destination {
  /** Unknown where a sender without the JMS mapping named it. */
  readonly kind: (typeof DESTINATION_KINDS)[number] | undefined;
  readonly address: string;
}

/** Stands in a channel for a `/` inside one word of an address. */
const SLASH = '%2F';
const QUALIFIED = /^(queue|topic|temp-queue|temp-topic):\/\/(.*)$/s;
const MAX_REPLY_ADDRESS = 2048;

/** Artemis takes commands and sends notifications under `activemq.`. */
export const isBrokersOwn = (channel: string): boolean => channel.startsWith('activemq/');

export function checkName(name: string): string | undefined {
  if (name.includes('::') || name.includes('?')) return 'an address may hold neither "::" nor "?"';
  return isBrokersOwn(name) ? 'the broker keeps "activemq/" for itself' : undefined;
}

export function toAddress(channel: string): string {
  const address = channel.replaceAll('/', '.');
  return address.includes(SLASH) ? address.replaceAll(SLASH, '/') : address;
}

export function fromAddress(address: string): string {
  return (address.includes('/') ? address.replaceAll('/', SLASH) : address).replaceAll('.', '/');
}

export function toWildcardAddress(pattern: string): string {
  return patternLevels(pattern)
    .map((level) => (level === '+' ? '*' : toAddress(level)))
    .join('.');
}

/** The broker cuts a link's name at `|`, and reads `::` in a queue's name as a separator. */
export function subscriptionName(group: string, pattern: string): string {
  return `${group}:${toWildcardAddress(pattern).replace(/[%|:]/g, encodeURIComponent)}`;
}

/** Reads `queue://orders` and the like, or a bare address. */
export function parseDestination(text: string): Destination {
  const [, kind, address = text] = QUALIFIED.exec(text) ?? [];
  return { kind: kind as Destination['kind'], address };
}

export function formatDestination({ kind, address }: Destination): string {
  return kind ? `${kind}://${address}` : address;
}

/** Throws `INVALID_CHANNEL` for what a requester must not make us send to. */
export function replyDestination(text: string): Destination {
  const destination = parseDestination(text);
  const { address } = destination;
  const wildcard = address.split('.').some((word) => word === '*' || word === '#');
  if (address !== '' && address.length <= MAX_REPLY_ADDRESS && !wildcard && !isBrokersOwn(fromAddress(address))) {
    return destination;
  }
  const why = "It is empty, too long, a wildcard or one of the broker's own.";
  throw new MessagingError('INVALID_CHANNEL', `Cannot answer to the requester's address ${quote(text)}. ${why}`);
}
