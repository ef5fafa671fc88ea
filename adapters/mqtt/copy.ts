/** Turns a dead letter, or a redriven or relayed message, into a PUBLISH that keeps all that MQTT 5 can carry. */

import type { HeaderValue, OutgoingPacket } from '../../src/core/adapter/index.js';
import { bytesAsText, ID_HEADER, KEY_HEADER, quote, valuesOf } from '../../src/core/adapter/index.js';
import { asBuffer } from '../shared/buffers.js';
import { isDeadLetter } from '../shared/dead-letters.js';
import { type UserProperty, userPropertiesOf } from './codec/user-properties.js';
import { MAX_STRING, type OutgoingPublish } from './codec/write-publish.js';
import { FORBIDDEN } from './message-mapping.js';
import { PROTOCOL, type ReceivedPublish } from './original.js';

/** `%` is escaped too, so that different texts stay different. */
const ESCAPED = new RegExp(`%|${FORBIDDEN.source}`, 'gu');

export interface Copy {
  readonly publish: OutgoingPublish;
  /** Names the metadata that had to be escaped or left out. */
  readonly altered: readonly string[];
}

export function toCopy(packet: OutgoingPacket): Copy {
  const original = packet.original?.protocol === PROTOCOL ? (packet.original.message as ReceivedPublish) : undefined;
  const received = original?.properties ?? {};
  const altered = new Set<string>();
  const carry = (name: string, value: HeaderValue | undefined): string | undefined => {
    const text = value === undefined ? undefined : toMqttString(value);
    if (text !== value) altered.add(quote(name));
    return text;
  };

  const userProperties: UserProperty[] = [];
  for (const [givenName, givenValue] of mergeUserProperties(packet, userPropertiesOf(received))) {
    const [name, value] = [carry(givenName, givenName), carry(givenName, givenValue)];
    if (name !== undefined && value !== undefined) userProperties.push([name, value]);
  }
  const correlationFits = (packet.correlationId?.length ?? 0) <= MAX_STRING;
  if (!correlationFits) altered.add(quote('correlation id'));
  // A dead letter must wait until somebody has looked at it.
  const expiry = isDeadLetter(packet) ? undefined : received.messageExpiryInterval;
  const sameBody = original && asBuffer(packet.body).equals(original.payload as Buffer);

  const publish: OutgoingPublish = {
    channel: packet.channel,
    body: packet.body,
    retain: packet.retain,
    ttl: packet.ttl ?? (expiry === undefined ? undefined : expiry * 1000),
    payloadFormat: sameBody ? received.payloadFormatIndicator : undefined,
    contentType: carry('content type', packet.contentType),
    replyTo: packet.replyTo ?? carry('response topic', received.responseTopic),
    correlationId: correlationFits ? packet.correlationId : undefined,
    headers: {},
    userProperties,
  };
  return { publish, altered: [...altered] };
}

/** The received user properties that the packet has not changed or removed, in their order, and then its others. */
function mergeUserProperties(
  packet: OutgoingPacket,
  received: readonly UserProperty[],
): (readonly [string, HeaderValue])[] {
  const current = new Map(Object.keys(packet.headers).map((name) => [name, valuesOf(packet, name)]));
  if (packet.id !== undefined) current.set(ID_HEADER, [packet.id]);
  if (packet.key !== undefined) current.set(KEY_HEADER, [packet.keyBytes ?? packet.key]);

  const lastReceived = new Map(received);
  const isUnchanged = (name: string): boolean =>
    lastReceived.has(name) && current.get(name)?.at(-1) === lastReceived.get(name);
  const added = [...current].filter(([name]) => !isUnchanged(name));
  return [
    ...received.filter(([name]) => isUnchanged(name)),
    ...added.flatMap(([name, values]) => values.map((value) => [name, value] as const)),
  ];
}

/** Returns `undefined` if the value is too long. */
function toMqttString(value: HeaderValue): string | undefined {
  const given = typeof value === 'string' ? value : bytesAsText(value);
  const text = FORBIDDEN.test(given) ? given.replace(ESCAPED, encodeURIComponent) : given;
  return Buffer.byteLength(text) <= MAX_STRING ? text : undefined;
}
