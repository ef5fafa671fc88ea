import { hasCode, type MessagingError, wrapError } from '../errors/messaging-error.js';
import type { Reporter } from '../errors/reporter.js';
import { quote } from '../errors/text.js';
import { type Rule, rule } from '../options/check-options.js';
import { type BigIntegerOption, BigIntegers, type Reader } from './big-integers.js';
import { decodeText } from './charset.js';
import type { Decompress, EncodedBody } from './content-encoding.js';
import {
  contentEncodingOf,
  decompressAll,
  isUtf8Text,
  mayBeCompressed,
  parseContentEncoding,
} from './content-encoding.js';
import { BYTES_TYPE, JSON_TYPE, parseContentType, TEXT_TYPE } from './content-type.js';
import { BigintRefused, type BigintWriting, strictJson } from './json.js';
import { keepLargeNumbers } from './quoted-json.js';
import { decodeUntyped, type Revive, withoutClosingNul } from './untyped.js';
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
  /**
   * @param body Decompressed, if the message has a content encoding.
   * @param contentType As it arrived, with its parameters.
   */
  decode(body: Uint8Array, contentType: string): unknown;
}

const hasCodecMethods = rule.withMethods('encode', 'decode').accepts;

export const codecsRule: Rule = {
  expected: 'an array of { contentType, encode, decode }',
  accepts: (value) =>
    Array.isArray(value) && value.every((codec) => hasCodecMethods(codec) && typeof codec.contentType === 'string'),
};

export interface Encoded {
  readonly body: Uint8Array;
  readonly contentType: string;
}

/** A body whose content encoding has been dealt with. */
export interface Unpacked {
  readonly body: Uint8Array;
  /** The one that the content encoding names. The content type's own comes first. */
  readonly charset?: string | undefined;
}

interface CodecSettings {
  readonly bigIntegers?: BigIntegerOption;
  readonly maxMessageBytes?: number;
  /** Absent in a browser. */
  readonly decompress?: Decompress | undefined;
  readonly reporter?: Reporter;
}

const DECODE_HINT = 'Fix its sender, or read the bytes from message.body';

const cannotDecompress: Decompress = () => {
  throw new Error('a browser cannot decompress synchronously, so pass message.body through a DecompressionStream');
};

/** Turns data into bodies and back. */
export class Codecs {
  readonly bigIntegers: BigIntegers;
  readonly #custom: ReadonlyMap<string, Codec>;
  readonly #settings: CodecSettings;
  readonly #bigints: boolean;

  constructor(custom: readonly Codec[] = [], settings: CodecSettings = {}) {
    this.bigIntegers = new BigIntegers(settings.bigIntegers, settings.reporter);
    this.#custom = new Map(custom.map((codec) => [parseContentType(codec.contentType).mediaType, codec]));
    this.#settings = settings;
    this.#bigints = settings.bigIntegers === 'bigint';
  }

  /** Whether the application has a codec of its own for this type. */
  hasCodec(contentType: string | undefined): boolean {
    return this.#custom.size > 0 && !!contentType && this.#custom.has(parseContentType(contentType).mediaType);
  }

  /**
   * Throws `ENCODE`. Bytes are taken as already encoded, whatever the content type.
   *
   * @param passedOn The data is only being passed on, so a bigint is written whatever the option `bigIntegers` says.
   */
  encode(channel: string, data: unknown, contentType?: string, passedOn = false): Encoded {
    try {
      const bytes = copyOfBytes(data);
      if (bytes) return { body: bytes, contentType: contentType ?? BYTES_TYPE };
      const type = contentType ?? (typeof data === 'string' ? TEXT_TYPE : JSON_TYPE);
      const bigints = this.#bigints ? 'number' : passedOn ? 'number-unless-toJSON' : 'refuse';
      return { body: this.#encodeAs(type, data, bigints), contentType: type };
    } catch (cause) {
      const hint =
        cause instanceof BigintRefused
          ? "Connect with bigIntegers: 'bigint' to write it as a JSON number"
          : 'Send plain data or bytes, or add a codec';
      throw wrapError(`The data for ${quote(channel)} cannot be encoded`, cause, 'ENCODE', hint);
    }
  }

  /** Decodes a body that has no content encoding. Throws `DECODE`. */
  decode(channel: string, body: Uint8Array, contentType?: string, reader: Reader = 'handler'): unknown {
    return this.bigIntegers.dataOf(this.decodePacket({ channel, body, contentType }), reader, channel, body);
  }

  /**
   * Throws `DECODE` or `TOO_LARGE`.
   *
   * @param revive Makes the result for JSON. That of the default must go through `bigIntegers.dataOf`.
   * @param channel The one that errors name.
   */
  decodePacket(packet: EncodedBody, revive: Revive = keepLargeNumbers, channel = packet.channel): unknown {
    if (packet.tombstone) return null;
    const { body, contentType } = packet;
    const unpacked = contentEncodingOf(packet) ? this.unpack({ ...packet, channel }) : undefined;
    try {
      return this.#decodeAs(contentType, unpacked?.body ?? body, unpacked?.charset, revive);
    } catch (cause) {
      if (unpacked && unpacked.body !== body && this.hasCodec(contentType)) {
        try {
          // The codec may be one that decompresses by itself.
          return this.#decodeAs(contentType, body, undefined, revive);
        } catch {
          // The first failure is the one to report.
        }
      }
      throw invalid({ ...packet, channel }, cause);
    }
  }

  /** Undoes a packet's compression, and finds its charset. Throws `DECODE` or `TOO_LARGE`. */
  unpack(packet: EncodedBody): Unpacked {
    const encoding = contentEncodingOf(packet);
    if (!encoding) return { body: packet.body };
    const { compressions, charset } = parseContentEncoding(encoding);
    const { contentType } = packet;
    const form = contentType ? parseContentType(contentType).form : undefined;
    const hasCodec = this.hasCodec(contentType);
    // Any program can set a header. One that sends declared bytes under it expects to get the same bytes.
    const isHeader = !packet.contentEncoding;
    if (isHeader && form === 'bytes' && !hasCodec) return { body: packet.body };
    let { body } = packet;
    if (compressions.length > 0 && mayBeCompressed(body)) {
      const { decompress = cannotDecompress, maxMessageBytes = Number.POSITIVE_INFINITY } = this.#settings;
      try {
        body = decompressAll(packet, compressions, decompress, maxMessageBytes);
      } catch (cause) {
        if (hasCode(cause, 'TOO_LARGE')) throw cause;
        // The header may have been copied from another message, unless the body starts as gzip does.
        const isGzip = body[0] === 0x1f && body[1] === 0x8b;
        if (!isHeader || isGzip || !this.#isValidAsItIs(packet)) throw invalid(packet, cause);
      }
    }
    // The protocol's own field is believed for text, since Chinese in UTF-16 can pass for ASCII. JSON cannot.
    const mislabelled = charset !== undefined && (isHeader || form === 'json') && isUtf8Text(body);
    return { body, charset: mislabelled ? undefined : charset };
  }

  #isValidAsItIs({ body, contentType }: EncodedBody): boolean {
    if (!contentType) return false;
    try {
      this.#decodeAs(contentType, body, undefined, () => undefined);
      return true;
    } catch {
      return false;
    }
  }

  #decodeAs(contentType: string | undefined, body: Uint8Array, fallback: string | undefined, revive: Revive): unknown {
    if (!contentType) return decodeUntyped(body, fallback, this.#bigints, revive);
    const { mediaType, charset, form } = parseContentType(contentType);
    const codec = this.#custom.get(mediaType);
    if (codec) return codec.decode(plainBytes(body), contentType);
    if (form === 'bytes') return plainBytes(body);
    const text = decodeText(body, charset ?? fallback);
    if (form === 'text') return text;
    const json = withoutClosingNul(text);
    return json === '' ? undefined : revive(json, JSON.parse(json));
  }

  #encodeAs(contentType: string, data: unknown, bigints: BigintWriting): Uint8Array {
    const { mediaType, charset, form } = parseContentType(contentType);
    const codec = this.#custom.get(mediaType);
    if (codec) {
      const body = copyOfBytes(codec.encode(data, contentType));
      if (!body) throw new TypeError(`the codec for ${quote(mediaType)} must return a Uint8Array`);
      return body;
    }
    if (charset && charset !== 'utf-8' && charset !== 'utf8') throw new TypeError('text is written only as UTF-8');
    if (form === 'json') return data === undefined ? EMPTY_BODY : toUtf8(strictJson(data, bigints));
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

function invalid(packet: EncodedBody, cause: unknown): MessagingError {
  const { channel, contentType } = packet;
  const encoding = contentEncodingOf(packet);
  const expected = `${contentType ? ` ${quote(contentType)}` : ''}${encoding ? ` in the content encoding ${quote(encoding)}` : ''}`;
  return wrapError(`The message on ${quote(channel)} is not valid${expected}`, cause, 'DECODE', DECODE_HINT);
}
