/** Works out how large compressed data will be, for the decompressors that cannot be stopped at a limit. */

const LZ4_MAGIC = 0x184d2204;
const LZ4_FLAG = { dictionary: 0x01, contentChecksum: 0x04, contentSize: 0x08, blockChecksums: 0x10 } as const;
const LZ4_UNCOMPRESSED = 0x80000000;
const LZ4_MIN_MATCH = 4;

/** A snappy block starts with its decompressed size, as a varint. */
export function snappySize(block: Buffer): number {
  let size = 0;
  for (let at = 0; at < 5; at++) {
    const byte = block.readUInt8(at);
    size += (byte & 0x7f) * 128 ** at;
    if (byte < 0x80) return size;
  }
  throw new RangeError('its snappy data is malformed');
}

/** An LZ4 frame need not state its size, nor state it truly, so this adds up the lengths in its blocks. */
export function lz4Size(frames: Buffer): number {
  let size = 0;
  for (let at = 0; at < frames.length; ) {
    if (frames.readUInt32LE(at) !== LZ4_MAGIC) throw new RangeError('its lz4 data is malformed');
    const flags = frames.readUInt8(at + 4);
    const bytesIf = (flag: number, bytes: number): number => (flags & flag ? bytes : 0);
    at += 7 + bytesIf(LZ4_FLAG.contentSize, 8) + bytesIf(LZ4_FLAG.dictionary, 4);
    for (let header = frames.readUInt32LE(at); header !== 0; header = frames.readUInt32LE(at)) {
      const length = header % LZ4_UNCOMPRESSED;
      size += header >= LZ4_UNCOMPRESSED ? length : lz4BlockSize(frames.subarray(at + 4, at + 4 + length));
      at += 4 + length + bytesIf(LZ4_FLAG.blockChecksums, 4);
    }
    at += 4 + bytesIf(LZ4_FLAG.contentChecksum, 4);
  }
  return size;
}

/** A block is a series of literals, each but the last followed by a match. One byte starts the lengths of both. */
function lz4BlockSize(block: Buffer): number {
  let size = 0;
  let at = 0;
  const lengthFrom = (start: number): number => {
    let length = start;
    for (let more = start === 15; more; more = block[at++] === 255) length += block.readUInt8(at);
    return length;
  };
  while (at < block.length) {
    const token = block[at++] as number;
    const literals = lengthFrom(token >> 4);
    // The literals, and the two bytes that say where the match is.
    at += literals + 2;
    size += literals + (at > block.length ? 0 : lengthFrom(token & 15) + LZ4_MIN_MATCH);
  }
  return size;
}
