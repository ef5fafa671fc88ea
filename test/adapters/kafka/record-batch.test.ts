import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { compressFrameSync } from 'lz4-napi';
import { compressSync } from 'snappy';
import { beforeAll, describe, expect, it } from 'vitest';
import { decompress, loadDecompressor } from '../../../adapters/kafka/client/compression.js';
import { encodeBatch, RecordBatch, recordSize } from '../../../adapters/kafka/client/record-batch.js';

const encode = (records) => encodeBatch(records.map((record) => ({ record, size: recordSize(record) })));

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
      expect(text(batch.records('t', 0, 0))).toEqual(text(records));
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
    expect(() => RecordBatch.split(one)[0].records('t', 0, 0)).toThrow('cut short');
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
