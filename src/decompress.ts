/** Decompression for Node. The core is handed it, because the core also runs in browsers. */
import { constants } from 'node:buffer';
import zlib from 'node:zlib';
import type { Compression, Decompress } from './core/codecs/content-encoding.js';

type Inflate = (body: Uint8Array, options: { maxOutputLength: number }) => Buffer;

const ZIP_ENTRY = 0x04034b50;
const ZIP_END = Buffer.from('PK\x05\x06', 'latin1');
const ZIP_DEFLATED = 8;

/** HTTP means zlib's format by "deflate", but .NET and PHP write the bare stream under that name. */
const inflate: Inflate = (body, options) => {
  const [first = 0, second = 0] = body;
  const hasZlibHeader = (first & 0x0f) === 8 && ((first << 8) | second) % 31 === 0;
  return (hasZlibHeader ? zlib.inflateSync : zlib.inflateRawSync)(body, options);
};

/** Spring's `ZipPostProcessor` writes an archive of one deflated file. */
const unzip: Inflate = (body, options) => {
  const archive = Buffer.from(body.buffer, body.byteOffset, body.length);
  const end = archive.lastIndexOf(ZIP_END);
  const isArchive = end >= 30 && end + 12 <= archive.length && archive.readUInt32LE(0) === ZIP_ENTRY;
  if (!isArchive || archive.readUInt16LE(end + 10) !== 1 || archive.readUInt16LE(8) !== ZIP_DEFLATED) {
    throw new Error('it is not a zip archive of one deflated file');
  }
  return zlib.inflateRawSync(archive.subarray(30 + archive.readUInt16LE(26) + archive.readUInt16LE(28)), options);
};

const unzstd: Inflate = (body, options) => {
  const { zstdDecompressSync } = zlib as { zstdDecompressSync?: Inflate };
  if (!zstdDecompressSync) throw new Error('zstd needs Node 22.15 or later');
  return zstdDecompressSync(body, options);
};

const INFLATERS: Readonly<Record<Compression, Inflate>> = {
  gzip: zlib.gunzipSync,
  'x-gzip': zlib.gunzipSync,
  deflate: inflate,
  br: zlib.brotliDecompressSync,
  zstd: unzstd,
  zip: unzip,
};

export const decompress: Decompress = (compression, body, maxBytes) => {
  try {
    return INFLATERS[compression](body, { maxOutputLength: Math.min(maxBytes, constants.MAX_LENGTH) });
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ERR_BUFFER_TOO_LARGE') return undefined;
    throw error;
  }
};
