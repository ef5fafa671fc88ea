import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { compressFrameSync } from 'lz4-napi';
import { compressSync } from 'snappy';
import { beforeAll, describe, expect, it } from 'vitest';
import { decompress, loadDecompressor } from '../../../adapters/kafka/client/compression.js';
import { lz4Size } from '../../../adapters/kafka/client/decompressed-size.js';
import { encodeBatch, RecordBatch, recordSize } from '../../../adapters/kafka/client/record-batch.js';

const encode = (records) => encodeBatch(records.map((record) => ({ record, size: recordSize(record) })));

function decode(batch) {
  const records = batch.open('t', 0, 0);
  const all = [];
  while (records.remaining > 0) all.push(records.next());
  return all;
}

/** Lengths on both sides of where a varint grows. */
const bytes = fc.constantFrom(0, 1, 63, 64, 8191, 8192).map((length) => Buffer.alloc(length, length));
const record = fc.record({
  key: fc.option(bytes),
  value: fc.option(bytes),
  headers: fc.array(fc.tuple(fc.string({ unit: 'grapheme' }), bytes), { maxLength: 3 }),
});

describe('record batches', () => {
  it('come back as they were encoded', () => {
    const text = (records) =>
      records.map(({ key, value, headers }) => [key, value, ...headers.flat()].map((field) => field?.toString('hex')));
    const property = fc.property(fc.array(record, { minLength: 1, maxLength: 80, size: 'max' }), (records) => {
      const [batch] = RecordBatch.split(encode(records));
      expect([batch.isFormat2, batch.checksumValid, batch.endOffset]).toEqual([true, true, records.length]);
      expect(text(decode(batch))).toEqual(text(records));
    });
    fc.assert(property, { seed: 3, numRuns: 40 });
  });

  it('leave out the one that a fetch has cut short', () => {
    const one = encode([{ key: null, value: Buffer.from('value'), headers: [] }]);
    for (let length = 0; length < one.length; length++) {
      expect(RecordBatch.split(Buffer.concat([one, one.subarray(0, length)]))).toHaveLength(1);
    }
  });

  it('throw when they hold fewer records than they claim', () => {
    const one = encode([{ key: null, value: Buffer.from('value'), headers: [] }]);
    one.writeInt32BE(2 ** 31 - 1, 57);
    expect(() => decode(RecordBatch.split(one)[0])).toThrow('cut short');
  });
});

const PLAIN = Buffer.alloc(100_000, 7);
/** A frame of one block that repeats the byte 7 so many times. */
const zstdOfPlain = Buffer.from('28b52ffd' + '0058' + '03350c' + '07', 'hex');

describe.each([
  ['gzip', 1, gzipSync(PLAIN)],
  ['snappy', 2, compressSync(PLAIN)],
  ['lz4', 3, compressFrameSync(PLAIN)],
  ['zstd', 4, zstdOfPlain],
])('%s', (_, compression, compressed) => {
  beforeAll(() => compression > 1 && loadDecompressor(compression));

  it('keeps to the limit', () => {
    expect(decompress(compression, compressed, PLAIN.length).equals(PLAIN)).toBe(true);
    expect(() => decompress(compression, compressed, PLAIN.length - 1)).toThrow(
      expect.objectContaining({ code: 'TOO_LARGE' }),
    );
  });

  it('throws on malformed data, and works afterwards', () => {
    const garbage = Buffer.concat([compressed.subarray(0, 4), Buffer.alloc(50, 0xfe)]);
    expect(() => decompress(compression, garbage, 1e6)).toThrow();
    expect(decompress(compression, compressed, 1e6)).toHaveLength(PLAIN.length);
  });
});

describe('a small batch that expands hugely', () => {
  const tooLarge = expect.objectContaining({ code: 'TOO_LARGE' });
  const repeated = (block, times) => Buffer.concat(Array(times).fill(block));
  beforeAll(() => Promise.all([2, 3, 4].map(loadDecompressor)));

  it('is refused by the size that snappy states', () => {
    expect(() => decompress(2, Buffer.from('ffffffff0f0007', 'hex'), 2 ** 20)).toThrow(tooLarge);
  });

  it('is refused before lz4 allocates its 4 GB', () => {
    const frame = compressFrameSync(Buffer.alloc(2 ** 22));
    const bomb = Buffer.concat([frame.subarray(0, 7), repeated(frame.subarray(7, -4), 1024), frame.subarray(-4)]);
    expect(lz4Size(bomb)).toBe(2 ** 32);
    expect(() => decompress(3, bomb, 2 ** 20)).toThrow(tooLarge);
  });

  it("leaves none of zstd's memory behind", () => {
    // A window of 128 MB, and blocks of 128 kB. The decoder's memory has no room for 40 such windows.
    const bomb = Buffer.concat([Buffer.from('28b52ffd0088', 'hex'), repeated(Buffer.from('02001007', 'hex'), 100_000)]);
    for (let round = 0; round < 40; round++) expect(() => decompress(4, bomb, 2 ** 20)).toThrow(tooLarge);
    expect(decompress(4, zstdOfPlain, 1e6).equals(PLAIN)).toBe(true);
  });
});

it('knows the size of any lz4 frame without decompressing it', () => {
  const runs = fc.array(fc.tuple(fc.uint8Array({ maxLength: 600, size: 'max' }), fc.nat(300)), { maxLength: 6 });
  const property = fc.property(runs, fc.boolean(), fc.boolean(), (parts, contentChecksum, blockChecksums) => {
    const plain = Buffer.concat(parts.flatMap(([part, times]) => Array(times).fill(part)));
    expect(lz4Size(compressFrameSync(plain, { contentChecksum, blockChecksums }))).toBe(plain.length);
  });
  fc.assert(property, { seed: 3 });
});
