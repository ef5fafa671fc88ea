/** The headers that the library itself writes. They are part of the wire format: see docs/wire-format.md. */
import type { Packet } from '../adapter/contract.js';
import { copyHeaders } from '../adapter/headers.js';

export const REQUEST_HEADER = 'patchbus-request';
export const REPLY_HEADER = 'patchbus-reply';
/**
 * Marks a message of the library's own that cannot travel under `_patchbus/`, which a gateway's clients may not use.
 * No subscription passes it to its handler, whatever its wildcards.
 */
export const PRIVATE_HEADER = 'patchbus-private';
/**
 * Lists, with commas, the hops of a forwarded message. Handlers do not see it: a new message that inherited it with
 * the other headers would be taken for one that had been forwarded already.
 */
export const VIA_HEADER = 'patchbus-via';
/** Names the node that an event was posted on. */
export const ORIGIN_HEADER = 'patchbus-origin';

/** The channel on which a dead letter first failed. */
export const CHANNEL_HEADER = 'dead-letter-channel';
/** The dead-letter channels that a message has been sent to, split by `+`, which no channel holds. */
export const TRAIL_HEADER = 'dead-letter-trail';
/** The group and the pattern, split by a space, of the subscription where a dead letter failed last. */
export const QUEUE_HEADER = 'dead-letter-queue';
export const TIME_HEADER = 'dead-letter-time';

/** Empty for a dead letter that somebody has published on another channel, headers and all: it counts as new. */
export function trailOf({ channel, headers }: Packet): string[] {
  const trail = headers[TRAIL_HEADER]?.split('+') ?? [];
  return trail.at(-1) === channel ? trail : [];
}

/** A copy without the two headers of request and reply. */
export function withoutProtocolHeaders(headers: Packet['headers']): Record<string, string> {
  return copyHeaders(headers, REQUEST_HEADER, REPLY_HEADER);
}

/** The headers that a handler sees. They are a copy, so that its changes reach neither a retry nor a dead letter. */
export function handlerHeaders(headers: Packet['headers']): Record<string, string> {
  return copyHeaders(headers, REQUEST_HEADER, REPLY_HEADER, VIA_HEADER);
}
