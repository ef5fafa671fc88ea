/** Removes from a broker's packet what a client must not see. */

import type { Packet } from '../../core/adapter/contract.js';
import { toUtf8 } from '../../core/codecs/utf8.js';
import { type BusExtension, readFailure, withoutProtocolHeaders } from '../../core/extension.js';

/** The message without anything that would let its reader answer it. */
export function redactForClient(packet: Packet): Packet {
  const { channel, body, contentType, contentEncoding, headers, headerValues, key, id, tombstone } = packet;
  return {
    channel,
    body,
    contentType,
    contentEncoding,
    headers: withoutProtocolHeaders(headers),
    headerValues,
    key,
    id,
    tombstone,
  };
}

/** The body of a responder's failure, without the broker's address, which the errors of the responder's bus quote. */
export function redactBrokerAddress(packet: Packet, { adapter }: BusExtension): Uint8Array {
  const { url } = adapter;
  const hosts = /:\/\/([^/]*)/.exec(url)?.[1]?.split(',') ?? [];
  const failure = readFailure(packet);
  // Without its port, a host's name may be an ordinary word.
  const addresses = [url, ...hosts.filter((host) => host.includes(':'))];
  const message = addresses.reduce((text, address) => text.replaceAll(address, 'the broker'), failure.message);
  return message === failure.message ? packet.body : toUtf8(JSON.stringify({ ...failure, message }));
}
