/** A content encoding names compressions, a charset or both. Senders also put other things there, which are ignored. */
import type { Packet } from '../adapter/packet.js';
import { MessagingError } from '../errors/messaging-error.js';
import { quote } from '../errors/text.js';
import { utf8TextOf } from './utf8.js';

const COMPRESSIONS = ['gzip', 'x-gzip', 'deflate', 'br', 'zstd', 'zip'] as const;
export type Compression = (typeof COMPRESSIONS)[number];

/** Returns `undefined` as soon as the result would pass `maxBytes`, and throws if it cannot decompress. */
export type Decompress = (compression: Compression, body: Uint8Array, maxBytes: number) => Uint8Array | undefined;

/** The parts of a packet that say what its data is. */
export type EncodedBody = Pick<Packet, 'channel' | 'body' | 'contentType' | 'contentEncoding' | 'tombstone'> &
  Partial<Pick<Packet, 'headers'>>;

export interface ContentEncoding {
  /** In the order in which they were applied. */
  readonly compressions: readonly Compression[];
  readonly charset: string | undefined;
}

export const ENCODING_HEADER = 'content-encoding';
/** Each may take `maxMessageBytes` of work. */
const MAX_COMPRESSIONS = 4;
/** A body is read as UTF-8 anyway. `TextDecoder` would take the names of ASCII for windows-1252. */
const DEFAULT_CHARSET = /^(?:utf-?8|(?:us-)?ascii|ansi_x3\.4-1968)$/;
const EMPTY_BROTLI = 0x3b;

/** This runs for every header of every message, and the first two tests rule out nearly every name. */
export function isEncodingHeader(name: string): boolean {
  return name.length === ENCODING_HEADER.length && name[7] === '-' && name.toLowerCase() === ENCODING_HEADER;
}

/** The protocol's own field, or else the header in any letter case. */
export function contentEncodingOf({ contentEncoding, headers }: EncodedBody): string | undefined {
  if (contentEncoding) return contentEncoding;
  for (const name in headers) if (isEncodingHeader(name)) return headers[name];
  return undefined;
}

/** Reads a list as HTTP writes it (`gzip, br`) or as Spring does (`gzip:UTF-8`). */
export function parseContentEncoding(encoding: string): ContentEncoding {
  // A real list is far shorter, and each unknown name costs an exception.
  const names = encoding.split(/[,:]/, 2 * MAX_COMPRESSIONS).map((name) => name.trim().toLowerCase());
  const isCompression = (name: string): name is Compression => COMPRESSIONS.includes(name as Compression);
  return {
    compressions: names.filter(isCompression),
    charset: names.find((name) => !isCompression(name) && isOtherCharset(name)),
  };
}

function isOtherCharset(name: string): boolean {
  // Celery sends "binary" with each message, which should not cost an exception.
  if (name === 'binary' || name === 'identity' || DEFAULT_CHARSET.test(name)) return false;
  try {
    return new TextDecoder(name).encoding !== 'utf-8';
  } catch {
    return false;
  }
}

/** Undoes the compressions. Throws `TOO_LARGE`, or whatever `decompress` does. */
export function decompressAll(
  { channel, body }: EncodedBody,
  compressions: readonly Compression[],
  decompress: Decompress,
  maxBytes: number,
): Uint8Array {
  if (compressions.length > MAX_COMPRESSIONS) throw new Error(`it is compressed more than ${MAX_COMPRESSIONS} times`);
  return compressions.reduceRight((bytes, compression) => {
    const result = decompress(compression, bytes, maxBytes);
    if (result) return result;
    const text = `The message on ${quote(channel)} has more than ${maxBytes} bytes when it is decompressed.`;
    throw new MessagingError('TOO_LARGE', `${text} Make it smaller, or raise "maxMessageBytes".`);
  }, body);
}

/**
 * False for text, which a program may have sent with the headers of a compressed message. Trying to decompress it is no
 * test: brotli and raw deflate have no signature, and the text `3` is valid brotli.
 */
export function mayBeCompressed(body: Uint8Array): boolean {
  return hasControlByte(body) || (body.length === 1 && body[0] === EMPTY_BROTLI);
}

/** Whether it is UTF-8 without control bytes, which text in another charset seldom is unless it reads the same. */
export function isUtf8Text(body: Uint8Array): boolean {
  return !hasControlByte(body) && utf8TextOf(body) !== undefined;
}

function hasControlByte(body: Uint8Array): boolean {
  return body.some((byte) => byte < 0x20 && byte !== 0x09 && byte !== 0x0a && byte !== 0x0d);
}
