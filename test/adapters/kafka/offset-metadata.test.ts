import fc from 'fast-check';
import { expect, it } from 'vitest';
import { encodeCounts, parseCounts, parseOffsetMetadata } from '../../../adapters/kafka/group/offset-metadata.js';

it('reads metadata that has no counts, or that another client wrote', () => {
  expect(parseOffsetMetadata('{"patchbus":["a/+"],"topicId":"x"}')).toEqual({ patterns: ['a/+'], topicId: 'x' });
  for (const other of [null, '', 'host-7', '{"deliveries":"0:1:9"}']) {
    expect(parseOffsetMetadata(other)).toEqual({ patterns: [] });
  }
});

it('reads back the counts from the committed offset on', () => {
  const entries = fc.array(fc.tuple(fc.nat(60), fc.integer({ min: 1, max: 3 })), { maxLength: 50, size: 'max' });
  const property = fc.property(entries, fc.constantFrom(0, 2 ** 40), fc.nat(30), (pairs, base, from) => {
    const counts = new Map(pairs.map(([offset, count]) => [base + offset, count]));
    const kept = [...counts].filter(([offset]) => offset >= base + from);
    expect(parseCounts(encodeCounts(counts, base + from))).toEqual(new Map(kept));
  });
  fc.assert(property, { seed: 3 });
});

it("keeps the oldest counts when not all fit in a broker's metadata", () => {
  const counts = Array.from({ length: 5000 }, (_, n) => [2 * n, 12]);
  const text = encodeCounts(new Map(counts), 0);
  const kept = [...parseCounts(text)];
  expect(text.length).toBeLessThan(3000);
  expect(kept.length).toBeGreaterThan(300);
  expect(kept).toEqual(counts.slice(0, kept.length));
});
