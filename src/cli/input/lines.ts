import { bomCharset, decodeText } from '../../core/codecs/charset.js';
import { type CommandError, inputError } from '../errors.js';

export interface Line<Content> {
  /** From 1, as an editor counts. */
  readonly number: number;
  readonly content: Content;
}

export interface ReadOptions {
  /** The source's name, for error messages. */
  readonly name: string;
  readonly maxBytes: number;
  /** For text without a byte-order mark. Default: UTF-8. */
  readonly encoding?: string | undefined;
}

type Chunks = AsyncIterable<Buffer>;

const LF = 0x0a;
const CR = 0x0d;
const BOM_BYTES = 4;
/** The first bytes of every byte-order mark. */
const BOM_FIRST_BYTES = [0xef, 0xfe, 0xff];

/** Decodes by the byte-order mark or the given encoding, and throws rather than guess. Lines end at LF, CRLF or CR. */
export async function* textLines(chunks: Chunks, options: ReadOptions): AsyncGenerator<Line<string>> {
  const [head, all] = await peek(chunks);
  const charset = bomCharset(head) ?? options.encoding ?? 'utf-8';
  if (charset === 'utf-32le') {
    throw inputError(`The text of ${options.name} is UTF-32. Save it as UTF-8, or send it with --raw.`);
  }
  const decode = decoderFor(charset);
  for await (const { number, content: bytes } of splitLines(all, options, charset)) {
    const where = (): string => `Line ${number} of ${options.name}`;
    const text = decode(bytes);
    if (text === undefined) {
      const hint = 'Name its encoding, as in --encoding windows-1252, or send its bytes with --raw';
      throw inputError(`${where()} is not valid ${charset.toUpperCase()}. ${hint}.`);
    }
    if (text.includes('\0')) {
      const hint = 'For UTF-16 without a byte-order mark add --encoding utf-16le or utf-16be; for binary data, --raw';
      throw inputError(`${where()} holds a zero byte. ${hint}.`);
    }
    // Concatenated files have a byte-order mark at the start of each part.
    yield { number, content: text.replace(/^\ufeff+/, '') };
  }
}

export function tooLong(subject: string, maxBytes: number, hint = ''): CommandError {
  return inputError(`${subject} is longer than ${maxBytes} bytes. Raise --max-bytes${hint}.`);
}

function decoderFor(charset: string): (bytes: Buffer) => string | undefined {
  // Only the start of the input sets the encoding. `decodeText` would obey a byte-order mark on any line.
  const decoder = new TextDecoder(charset, { fatal: true });
  return (bytes) => {
    try {
      return bomCharset(bytes) ? decoder.decode(bytes) : decodeText(bytes, charset);
    } catch {
      return undefined;
    }
  };
}

/** Returns the first bytes, enough for a byte-order mark, and the whole input including those bytes. */
async function peek(chunks: Chunks): Promise<[head: Buffer, all: Chunks]> {
  const iterator = chunks[Symbol.asyncIterator]();
  let head = Buffer.alloc(0);
  // A short first line from a slow pipe must not wait for the next one.
  while (head.length === 0 || (head.length < BOM_BYTES && BOM_FIRST_BYTES.includes(head.readUInt8(0)))) {
    const { done, value } = await iterator.next();
    if (done) break;
    head = Buffer.concat([head, value]);
  }
  async function* all(): AsyncGenerator<Buffer> {
    yield head;
    yield* { [Symbol.asyncIterator]: () => iterator };
  }
  return [head, all()];
}

/**
 * Splits before decoding, so that an error can name its line and no line grows past the limit. Without a charset the
 * input is raw bytes, in which only LF ends a line.
 */
export async function* splitLines(
  chunks: Chunks,
  options: ReadOptions,
  charset?: string,
): AsyncGenerator<Line<Buffer>> {
  const width = charset?.startsWith('utf-16') ? 2 : 1;
  const read = width === 1 ? 'readUInt8' : charset === 'utf-16be' ? 'readUInt16BE' : 'readUInt16LE';
  // The limit is for the message, which is UTF-8 and has no byte-order mark.
  const limit = options.maxBytes * width + (charset ? BOM_BYTES : 0);
  let parts: Buffer[] = [];
  let length = 0;
  let number = 1;
  let afterCr = false;
  let halfUnit: Buffer = Buffer.alloc(0);
  const keep = (part: Buffer): void => {
    length += part.length;
    if (length > limit) throw tooLong(`Line ${number} of ${options.name}`, options.maxBytes);
    parts.push(part);
  };
  const finish = (): Line<Buffer> => {
    const content = Buffer.concat(parts, length);
    parts = [];
    length = 0;
    return { number: number++, content };
  };

  for await (const next of chunks) {
    const chunk = halfUnit.length > 0 ? Buffer.concat([halfUnit, next]) : next;
    const end = chunk.length - (chunk.length % width);
    let start = 0;
    for (let at = 0; at < end; at += width) {
      const unit = width === 1 ? chunk[at] : chunk[read](at);
      const secondOfPair = afterCr && unit === LF;
      afterCr = charset !== undefined && unit === CR;
      if (unit !== LF && !afterCr) continue;
      if (!secondOfPair) {
        keep(chunk.subarray(start, at));
        yield finish();
      }
      start = at + width;
    }
    keep(chunk.subarray(start, end));
    halfUnit = chunk.subarray(end);
  }
  keep(halfUnit);
  if (length > 0) yield finish();
}
