import { Codecs } from '../codecs/codecs.js';
import { MessagingError } from '../errors/messaging-error.js';
import { quote } from '../errors/text.js';
import type { Packet } from './contract.js';

/** Encodes data as `publish` does without a codec, for a message that an adapter sends itself. Throws `ENCODE`. */
export function encodeData(channel: string, data: unknown): Pick<Packet, 'body' | 'contentType'> {
  return new Codecs().encode(channel, data);
}

/** The error for a request that no subscription matches. */
export function noResponder(channel: string): MessagingError {
  const text = `Nobody responds on ${quote(channel)}. Check the name, or start a responder.`;
  return new MessagingError('NO_RESPONDER', text);
}
