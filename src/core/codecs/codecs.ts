import { wrapError } from '../errors/messaging-error.js';
import { quote } from '../errors/text.js';
import { type Rule, rule } from '../options/check-options.js';
import { bomCharset, decodeText } from './charset.js';
import { BYTES_TYPE, JSON_TYPE, parseContentType, TEXT_TYPE } from './content-type.js';
import { strictJson } from './json.js';
import { EMPTY_BODY, plainBytes, toUtf8 } from './utf8.js';

/**
 * A format other than JSON, text and bytes. It encodes messages published with its `contentType`, and decodes messages
 * that arrive with it.
 *
 * @example
 * const msgpack: Codec = { contentType: 'application/msgpack', encode, decode: (body) => decode(body) };
 * const bus = await connect(url, { codecs: [msgpack] });
 * await bus.publish('readings', reading, { contentType: 'application/msgpack' });
 */
export interface Codec {
  /** The media type. Case and parameters are ignored when matching it. */
  readonly contentType: string;
  /** @param contentType As the publisher gave it, with its parameters. */
  encode(data: unknown, contentType: string): Uint8Array;
  /** @param contentType As it arrived, with its parameters. */
  decode(body: Uint8Array, contentType: string): unknown;
}

const hasCodecMethods = rule.withMethods('encode', 'decode').accepts;

export const codecsRule: Rule = {
  expected: 'an array of { contentType, encode, decode }',
  accepts: (value) =>
    Array.isArray(value) && value.every((codec) => hasCodecMethods(codec) && typeof codec.contentType === 'string'),
};

interface Encoded {
  readonly body: Uint8Array;
  readonly contentType: string;
}

/** Turns data into bodies and back. */
export class Codecs {
  readonly #custom: ReadonlyMap<string, Codec>;

  constructor(custom: readonly Codec[] = []) {
    this.#custom = new Map(custom.map((codec) => [parseContentType(codec.contentType).mediaType, codec]));
  }

  /** Throws `ENCODE`. Bytes are taken as already encoded, whatever the content type. */
  encode(channel: string, data: unknown, contentType?: string): Encoded {
    try {
      const bytes = copyOfBytes(data);
      if (bytes) return { body: bytes, contentType: contentType ?? BYTES_TYPE };
      const type = contentType ?? (typeof data === 'string' ? TEXT_TYPE : JSON_TYPE);
      return { body: this.#encodeAs(type, data), contentType: type };
    } catch (cause) {
      const hint = 'Send plain data or bytes, or add a codec';
      throw wrapError(`The data for ${quote(channel)} cannot be encoded`, cause, 'ENCODE', hint);
    }
  }

  /** Throws `DECODE`. */
  decode(channel: string, body: Uint8Array, contentType?: string): unknown {
    if (!contentType) return sniff(body);
    try {
      const { mediaType, charset, form } = parseContentType(contentType);
      const codec = this.#custom.get(mediaType);
      if (codec) return codec.decode(plainBytes(body), contentType);
      if (form === 'bytes') return plainBytes(body);
      const text = decodeText(body, charset);
      return form === 'text' ? text : text === '' ? undefined : JSON.parse(text);
    } catch (cause) {
      const hint = 'Fix its sender, or read the bytes from message.body';
      throw wrapError(`The message on ${quote(channel)} is not valid ${quote(contentType)}`, cause, 'DECODE', hint);
    }
  }

  #encodeAs(contentType: string, data: unknown): Uint8Array {
    const { mediaType, charset, form } = parseContentType(contentType);
    const codec = this.#custom.get(mediaType);
    if (codec) {
      const body = copyOfBytes(codec.encode(data, contentType));
      if (!body) throw new TypeError(`the codec for ${quote(mediaType)} must return a Uint8Array`);
      return body;
    }
    if (charset && charset !== 'utf-8' && charset !== 'utf8') throw new TypeError('text is written only as UTF-8');
    if (form === 'json') return data === undefined ? EMPTY_BODY : toUtf8(strictJson(data));
    if (typeof data !== 'string') throw new TypeError(`no codec is registered for ${quote(mediaType)}`);
    if (!data.isWellFormed()) throw new TypeError('the string holds half of a surrogate pair');
    // Receivers strip one byte-order mark, so text that starts with one needs two.
    return toUtf8(form === 'text' && data.startsWith('\ufeff') ? `\ufeff${data}` : data);
  }
}

/** A copy, because the caller may reuse its buffer while the message still waits to be sent. */
function copyOfBytes(data: unknown): Uint8Array | undefined {
  if (data instanceof Uint8Array) return new Uint8Array(data);
  if (data instanceof ArrayBuffer) return new Uint8Array(data.slice(0));
  return undefined;
}

/** Decodes a body that has no content type: as JSON if it parses, else as text if it is UTF-8, else as bytes. */
function sniff(body: Uint8Array): unknown {
  let text: string | undefined;
  try {
    text = decodeText(body);
    return JSON.parse(text);
  } catch {
    // Binary data can start with a UTF-16 byte-order mark by chance, so that mark is trusted only for valid JSON.
    return text !== undefined && (bomCharset(body) ?? 'utf-8') === 'utf-8' ? text : plainBytes(body);
  }
}
