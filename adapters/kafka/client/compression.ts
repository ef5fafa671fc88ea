import { gunzipSync } from 'node:zlib';
import { MessagingError } from '../../../src/core/adapter/index.js';
import { asBuffer } from '../../shared/buffers.js';
import { lz4Size, snappySize } from './decompressed-size.js';

/** Yields the output in pieces, so that an oversized batch can be given up early. */
type Inflate = (bytes: Buffer, limit: number) => Iterable<Uint8Array>;

/** The Java client frames snappy's blocks: these bytes, two version numbers, then each block after its length. */
const XERIAL_MAGIC = Buffer.from('82534e4150505900', 'hex');
const XERIAL_HEADER = 16;
/** How much input zstd gets at a time. It can expand to 64 MB, which is discarded once the limit is passed. */
const ZSTD_INPUT = 2048;

/** The decompressors, by the compression type in a batch's attributes. */
const loaded = new Map<number, Inflate>([[1, (bytes, limit) => [gunzipSync(bytes, { maxOutputLength: limit })]]]);
const OPTIONAL: Readonly<Record<number, () => Promise<Inflate>>> = { 2: loadSnappy, 3: loadLz4, 4: loadZstd };

export function canDecompress(compression: number): boolean {
  return compression === 0 || loaded.has(compression);
}

/** Throws `UNSUPPORTED`, with a text that completes "The batch …". */
export async function loadDecompressor(compression: number): Promise<void> {
  const load = OPTIONAL[compression];
  if (!load) throw new MessagingError('UNSUPPORTED', `uses an unknown compression, number ${compression}`);
  loaded.set(compression, await load());
}

/** Throws `TOO_LARGE` beyond `limit` bytes. */
export function decompress(compression: number, bytes: Buffer, limit: number): Buffer {
  if (compression === 0) return bytes;
  const pieces: Uint8Array[] = [];
  let size = 0;
  try {
    for (const piece of (loaded.get(compression) as Inflate)(bytes, limit)) {
      size += piece.length;
      if (size > limit) throw tooLarge(limit);
      pieces.push(piece);
    }
  } catch (error) {
    throw (error as { code?: unknown }).code === 'ERR_BUFFER_TOO_LARGE' ? tooLarge(limit) : error;
  }
  return pieces.length === 1 ? asBuffer(pieces[0] as Uint8Array) : Buffer.concat(pieces, size);
}

function tooLarge(limit: number): MessagingError {
  return new MessagingError('TOO_LARGE', `it decompresses to more than ${limit} bytes; "maxMessageBytes" raises that`);
}

/** Passed to the `catch` of each `import`. That `catch` also tells a bundler that the package may be absent. */
function throwMissingPackage(compression: string, dependency: string): (cause: unknown) => never {
  return (cause) => {
    const text = `is compressed with ${compression}, which needs a package: run "npm install ${dependency}" and restart`;
    throw new MessagingError('UNSUPPORTED', text, { cause });
  };
}

async function loadSnappy(): Promise<Inflate> {
  const { uncompressSync } = await import('snappy').catch(throwMissingPackage('snappy', 'snappy'));
  return function* (bytes, limit) {
    let size = 0;
    const framed = bytes.subarray(0, XERIAL_MAGIC.length).equals(XERIAL_MAGIC);
    for (let at = framed ? XERIAL_HEADER : 0; at < bytes.length; ) {
      const start = framed ? at + 4 : at;
      at = framed ? start + bytes.readUInt32BE(at) : bytes.length;
      const block = bytes.subarray(start, at);
      size += snappySize(block);
      if (size > limit) throw tooLarge(limit);
      yield uncompressSync(block, { asBuffer: true }) as Buffer;
    }
  };
}

async function loadLz4(): Promise<Inflate> {
  const { decompressFrameSync } = await import('lz4-napi').catch(throwMissingPackage('lz4', 'lz4-napi'));
  return (bytes, limit) => {
    if (lz4Size(bytes) > limit) throw tooLarge(limit);
    return [decompressFrameSync(bytes)];
  };
}

async function loadZstd(): Promise<Inflate> {
  const { ZSTDDecoder } = await import('zstddec/stream').catch(throwMissingPackage('zstd', 'zstddec'));
  const decoder = new ZSTDDecoder();
  await decoder.init();
  return function* (bytes, limit) {
    let size = 0;
    let emptyPieces = 0;
    // zstddec frees its memory only when its input ends, so at the limit the input is cut off and the loop runs on.
    function* input(): Iterable<Uint8Array> {
      for (let at = 0; at < bytes.length && size <= limit; at += ZSTD_INPUT) {
        emptyPieces = 0;
        yield bytes.subarray(at, at + ZSTD_INPUT);
      }
    }
    try {
      for (const piece of decoder.decodeStreaming(input())) {
        // zstddec ignores the decoder's errors, and would go on yielding empty pieces for ever.
        emptyPieces = piece.length === 0 ? emptyPieces + 1 : 0;
        if (emptyPieces > 8) throw new RangeError('its zstd data is malformed');
        size += piece.length;
        if (size <= limit && piece.length > 0) yield piece;
      }
    } catch (error) {
      if (size <= limit) throw error;
    }
    if (size > limit) throw tooLarge(limit);
  };
}
