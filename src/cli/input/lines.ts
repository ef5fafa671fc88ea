import { bomCharset, decodeText } from '../../core/codecs/charset.js';
import { CommandError, EXIT } from '../errors.js';

export interface Line<Content> {
  /** From 1, as an editor counts. */
  readonly number: number;
  readonly content: Content;
}

export interface ReadOptions {
  /** Of the source, for errors. */
  readonly name: string;
  readonly maxBytes: number;
  /** For text without a byte-order mark. Default: UTF-8. */
  readonly encoding?: string | undefined;
}

type Chunks = AsyncIterable<Buffer>;

const LF = 0x0a;
const CR = 0x0d;
const MARK_BYTES = 4;
/** The first bytes of every byte-order mark. */
const MARK_STARTS = [0xef, 0xfe, 0xff];

/** Cuts at each LF and changes nothing else. */
export function rawLines(chunks: Chunks, reading: ReadOptions): AsyncGenerator<Line<Buffer>> {
  return split(chunks, reading, undefined);
}

/** Decodes by the byte-order mark or the given encoding, and throws rather than guess. Lines end at LF, CRLF or CR. */
export async function* textLines(chunks: Chunks, reading: ReadOptions): AsyncGenerator<Line<string>> {
  const [head, all] = await peek(chunks);
  const charset = bomCharset(head) ?? reading.encoding ?? 'utf-8';
  if (charset === 'utf-32le') {
    throw new CommandError(
      EXIT.input,
      `The text of ${reading.name} is UTF-32. Save it as UTF-8, or send it with --raw.`,
    );
  }
  const decode = decoderFor(charset);
  for await (const { number, content: bytes } of split(all, reading, charset)) {
    const place = (): string => `Line ${number} of ${reading.name}`;
    const text = decode(bytes);
    if (text === undefined) {
      const cure = 'Name its encoding, as in --encoding windows-1252, or send its bytes with --raw';
      throw new CommandError(EXIT.input, `${place()} is not valid ${charset.toUpperCase()}. ${cure}.`);
    }
    if (text.includes('\0')) {
      const cure = 'For UTF-16 without a byte-order mark add --encoding utf-16le or utf-16be; for binary data, --raw';
      throw new CommandError(EXIT.input, `${place()} holds a zero byte. ${cure}.`);
    }
    // Files that were joined keep their marks at the seams.
    yield { number, content: text.replace(/^\ufeff+/, '') };
  }
}

export function tooLong(subject: string, maxBytes: number, cure = ''): CommandError {
  return new CommandError(EXIT.input, `${subject} is longer than ${maxBytes} bytes. Raise --max-bytes${cure}.`);
}

function decoderFor(charset: string): (bytes: Buffer) => string | undefined {
  // Only the start of the input may name the encoding, so `decodeText` must not find a mark of its own.
  const decoder = new TextDecoder(charset, { fatal: true });
  return (bytes) => {
    try {
      return bomCharset(bytes) ? decoder.decode(bytes) : decodeText(bytes, charset);
    } catch {
      return undefined;
    }
  };
}

/** Enough of the start to hold a byte-order mark, and then the whole input. */
async function peek(chunks: Chunks): Promise<[head: Buffer, all: Chunks]> {
  const iterator = chunks[Symbol.asyncIterator]();
  let head = Buffer.alloc(0);
  // A short first line from a slow pipe must not wait for the next one.
  while (head.length === 0 || (head.length < MARK_BYTES && MARK_STARTS.includes(head.readUInt8(0)))) {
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

/** Lines are cut before they are decoded, so that an error can name its line and no line grows past the limit. */
async function* split(chunks: Chunks, reading: ReadOptions, charset: string | undefined): AsyncGenerator<Line<Buffer>> {
  const width = charset?.startsWith('utf-16') ? 2 : 1;
  const read = width === 1 ? 'readUInt8' : charset === 'utf-16be' ? 'readUInt16BE' : 'readUInt16LE';
  // The limit is for the message, which is UTF-8 and has no byte-order mark.
  const limit = reading.maxBytes * width + (charset ? MARK_BYTES : 0);
  let parts: Buffer[] = [];
  let length = 0;
  let number = 1;
  let afterCr = false;
  let halfUnit: Buffer = Buffer.alloc(0);
  const keep = (part: Buffer): void => {
    length += part.length;
    if (length > limit) throw tooLong(`Line ${number} of ${reading.name}`, reading.maxBytes);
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
