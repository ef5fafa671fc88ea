import { ID_HEADER, KEY_HEADER } from '../../adapter/contract.js';
import { MessagingError } from '../../errors/messaging-error.js';
import { quote } from '../../errors/text.js';
import { PRIVATE_HEADER, REPLY_HEADER, REQUEST_HEADER, VIA_HEADER } from '../reserved-headers.js';

/** The tightest broker's limits (AMQP's) hold on all, so that a program works on any of them. */
const MAX_SHORT_BYTES = 255;
const MAX_HEADER_BYTES = 32 * 1024;

/** Names that stand for another field on some broker, with the option to use instead. */
const RESERVED: ReadonlyMap<string, string> = new Map([
  [ID_HEADER, 'the option "id"'],
  [KEY_HEADER, 'the option "key"'],
  ['content-type', 'the option "contentType"'],
  [REQUEST_HEADER, 'another name'],
  [REPLY_HEADER, 'another name'],
  ['kafka_replyTopic', 'request()'],
  ['kafka_replyPartition', 'request()'],
  ['kafka_correlationId', 'request()'],
]);

/** A message may be skipped for one of these, so only the library's own parts may set them. */
const LIBRARY_ONLY: readonly string[] = [PRIVATE_HEADER, VIA_HEADER];

interface Metadata {
  readonly channel: string;
  readonly headers: Readonly<Record<string, unknown>>;
  readonly key: unknown;
  readonly id: unknown;
  readonly contentType: unknown;
}

/**
 * Throws unless every broker could carry these headers, key, id and content type.
 *
 * @param forwarded The message comes from a gateway's client, whose own library may have set any header.
 */
export function validateMetadata({ channel, headers, key, id, contentType }: Metadata, forwarded = false): void {
  let total = key === undefined ? 0 : measure(channel, 'The key', key, MAX_HEADER_BYTES);
  if (!isCertainlyShort(id)) measure(channel, 'The id', id, MAX_SHORT_BYTES);
  if (!isCertainlyShort(contentType)) measure(channel, 'The content type', contentType, MAX_SHORT_BYTES);
  for (const name of Object.keys(headers)) {
    const forLibrary = !forwarded && LIBRARY_ONLY.includes(name);
    const instead = name === '' ? 'a name' : forLibrary ? 'another name' : RESERVED.get(name);
    if (instead) {
      throw new MessagingError(
        'INVALID_OPTION',
        `The header ${quote(name)} for ${quote(channel)} cannot be set: use ${instead}.`,
      );
    }
    total += measure(channel, "A header's name", name, MAX_SHORT_BYTES);
    // Each header costs a few bytes of framing too.
    total += measure(channel, 'The header', headers[name], MAX_HEADER_BYTES, name) + 8;
  }
  if (total > MAX_HEADER_BYTES) throw tooLarge(channel, 'The headers and key', MAX_HEADER_BYTES);
}

function isCertainlyShort(text: unknown): boolean {
  return text === undefined || (typeof text === 'string' && 3 * text.length <= MAX_SHORT_BYTES && text.isWellFormed());
}

const NOT_ASCII = /[\x80-\uffff]/;

function measure(channel: string, what: string, text: unknown, limit: number, name?: string): number {
  const subject = (): string => (name === undefined ? what : `${what} ${quote(name)}`);
  if (typeof text !== 'string' || !text.isWellFormed()) {
    throw new MessagingError('INVALID_OPTION', `${subject()} for ${quote(channel)} must be a well-formed string.`);
  }
  const bytes = NOT_ASCII.test(text) ? new TextEncoder().encode(text).length : text.length;
  if (bytes > limit) throw tooLarge(channel, subject(), limit);
  return bytes;
}

function tooLarge(channel: string, subject: string, limit: number): MessagingError {
  const text = `${subject} for ${quote(channel)} may take at most ${limit} bytes. Put large values in the payload.`;
  return new MessagingError('TOO_LARGE', text);
}
