/** A client's packets and consumers are checked again here: the core that made them runs on the client's machine. */

import type { Capabilities, ConsumerSpec, OutgoingPacket } from '../../core/adapter/contract.js';
import { copyHeaders } from '../../core/adapter/headers.js';
import { toUtf8 } from '../../core/codecs/utf8.js';
import {
  type BusExtension,
  groupRule,
  RESPONDER_GROUP,
  validateMetadata,
  withoutProtocolHeaders,
} from '../../core/extension.js';
import { checkArgument } from '../../core/options/check-options.js';
import { ClientError, checkInput } from '../client-error.js';

/** Names the WAMP session that a message came from. Applications trust it, so only the gateway may set it. */
const SESSION_HEADER = 'wamp-session';

const NULL_BODY = toUtf8('null');

export function requireCapability(capabilities: Capabilities, capability: keyof Capabilities): void {
  if (capabilities[capability]) return;
  throw new ClientError(
    'UNSUPPORTED',
    `The bus behind the gateway lacks the capability "${capability}". Do without it.`,
  );
}

/** The packet as it may go to the broker, without any of the request protocol. Throws a `ClientError`. */
export function validatePacket(
  extension: BusExtension,
  capabilities: Capabilities,
  packet: OutgoingPacket,
  channel: string,
  wampSession?: string,
): OutgoingPacket {
  const { kind, key, id, contentType, tombstone, confirm, retain, ttl } = packet;
  const headers = copyHeaders(
    kind === 'event' ? packet.headers : withoutProtocolHeaders(packet.headers),
    SESSION_HEADER,
  );
  if (wampSession !== undefined) headers[SESSION_HEADER] = wampSession;
  if (kind !== 'event') requireCapability(capabilities, 'requests');
  if (confirm) requireCapability(capabilities, 'confirms');
  if (retain) requireCapability(capabilities, 'retain');
  if (ttl !== undefined) requireCapability(capabilities, 'ttl');
  if ((key ?? id ?? contentType ?? Object.keys(headers)[0]) !== undefined) requireCapability(capabilities, 'headers');
  checkInput(() => validateMetadata({ channel, headers, key, id, contentType }));
  checkInput(() => extension.checkSize(channel, packet.body));
  const body = tombstone ? NULL_BODY : packet.body;
  return { kind, channel, body, contentType, headers, key, id, tombstone, confirm, retain, ttl };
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
    return;
  }
  requireCapability(capabilities, 'requests');
  const shares = role === 'responder' && group === RESPONDER_GROUP;
  if (exclusive || from !== 'latest' || (group !== undefined && !shares)) {
    const text = `Only a subscriber takes "exclusive", "from" or a group; a responder may join "${RESPONDER_GROUP}".`;
    throw new ClientError('INVALID_OPTION', text);
  }
}
