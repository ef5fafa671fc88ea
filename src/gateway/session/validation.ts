/** Validates a client's packets and consumers. A patchbus client does so too, but the gateway cannot trust it. */

import type { Capabilities, ConsumerSpec, OutgoingPacket } from '../../core/adapter/contract.js';
import { copyHeaders } from '../../core/adapter/headers.js';
import { toUtf8 } from '../../core/codecs/utf8.js';
import type { PacketInput } from '../../core/extension.js';
import { groupRule, RESPONDER_GROUP, validateMetadata, withoutProtocolHeaders } from '../../core/extension.js';
import { checkArgument } from '../../core/options/check-options.js';
import { ClientError, checkInput } from '../client-error.js';
import type { SessionContext } from './context.js';

/** Names the WAMP session that a message came from. Applications trust it, so only the gateway may set it. */
const SESSION_HEADER = 'wamp-session';

const NULL_BODY = toUtf8('null');

export function requireCapability(capabilities: Capabilities, capability: keyof Capabilities): void {
  if (capabilities[capability]) return;
  const text = `The bus behind the gateway lacks the capability "${capability}". Do without it.`;
  throw new ClientError('UNSUPPORTED', text);
}

/** Copies the fields that a client may set, which excludes those of request and reply. Throws a `ClientError`. */
export function validatePacket(
  { extension, capabilities }: SessionContext,
  packet: PacketInput,
  channel: string,
  wampSession?: string,
): OutgoingPacket {
  const { kind, key, id, contentType, tombstone, confirm = capabilities.confirms, retain, ttl } = packet;
  const given = kind === 'event' ? packet.headers : withoutProtocolHeaders(packet.headers);
  const headers = copyHeaders(given, SESSION_HEADER);
  if (wampSession !== undefined) headers[SESSION_HEADER] = wampSession;
  else if (given[SESSION_HEADER] !== undefined) {
    const text = `The gateway removed the header "${SESSION_HEADER}" from a client's message: only the gateway may set it.`;
    extension.reporter.warn(text, { altered: 1 });
  }
  if (kind !== 'event') requireCapability(capabilities, 'requests');
  if (confirm) requireCapability(capabilities, 'confirms');
  if (retain) requireCapability(capabilities, 'retain');
  if (ttl !== undefined) requireCapability(capabilities, 'ttl');
  if ((key ?? id ?? contentType ?? Object.keys(headers)[0]) !== undefined) requireCapability(capabilities, 'headers');
  checkInput(() => validateMetadata({ channel, headers, key, id, contentType }, true));
  checkInput(() => extension.checkSize(channel, packet.body));
  const body = tombstone ? NULL_BODY : packet.body;
  // Only a copy has a content encoding beside its headers.
  const { contentEncoding } = packet;
  const copy = contentEncoding === undefined ? undefined : true;
  return { kind, channel, body, contentType, contentEncoding, headers, key, id, tombstone, confirm, retain, ttl, copy };
}

export function validateGroup(capabilities: Capabilities, group: string): void {
  checkInput(() => checkArgument('A group', group, groupRule));
  requireCapability(capabilities, 'groups');
}

/** Throws a `ClientError` for settings that the role or the broker does not have. */
export function validateConsumer(capabilities: Capabilities, spec: Omit<ConsumerSpec, 'memo'>): void {
  const { role, group, exclusive, from } = spec;
  if (role === 'subscriber') {
    if (group !== undefined) validateGroup(capabilities, group);
    else if (exclusive)
      throw new ClientError('INVALID_OPTION', '"exclusive" picks one member of a group: set "group" too.');
    if (exclusive) requireCapability(capabilities, 'exclusive');
    if (from === 'earliest') requireCapability(capabilities, 'replay');
    if (spec.countDeliveries) requireCapability(capabilities, 'deliveryCounts');
    return;
  }
  requireCapability(capabilities, 'requests');
  const isShared = role === 'responder' && group === RESPONDER_GROUP;
  if (exclusive || from !== 'latest' || (group !== undefined && !isShared)) {
    const text = `Only a subscriber takes "exclusive", "from" or a group; a responder may join "${RESPONDER_GROUP}".`;
    throw new ClientError('INVALID_OPTION', text);
  }
}
