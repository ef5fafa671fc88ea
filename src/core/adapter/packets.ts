import { Codecs } from '../codecs/codecs.js';
import { bytesAsText } from '../codecs/utf8.js';
import { MessagingError } from '../errors/messaging-error.js';
import { quote } from '../errors/text.js';
import type { Packet } from './contract.js';
import { valuesOf } from './headers.js';

/** Encodes data as `publish` does without a codec, for a message that an adapter sends itself. Throws `ENCODE`. */
export function encodeData(channel: string, data: unknown): Pick<Packet, 'body' | 'contentType'> {
  return new Codecs().encode(channel, data);
}

/** Every value, as text, of each header that stands more than once. Returns `undefined` if none does. */
export function repeatedHeaders(
  packet: Pick<Packet, 'headers' | 'headerValues'>,
): Record<string, string[]> | undefined {
  if (!packet.headerValues) return undefined;
  const repeated = Object.keys(packet.headers)
    .map(
      (name) =>
        [name, valuesOf(packet, name).map((one) => (typeof one === 'string' ? one : bytesAsText(one)))] as const,
    )
    .filter(([, values]) => values.length > 1);
  return repeated.length > 0 ? Object.fromEntries(repeated) : undefined;
}

/** The error for a request that no subscription matches. */
export function noResponder(channel: string): MessagingError {
  const text = `Nobody responds on ${quote(channel)}. Check the name, or start a responder.`;
  return new MessagingError('NO_RESPONDER', text);
}
