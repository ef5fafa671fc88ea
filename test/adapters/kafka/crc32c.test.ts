import fc from 'fast-check';
import reference from 'kafkajs/src/protocol/recordBatch/crc32C/index.js';
import { expect, it } from 'vitest';
import { crc32c } from '../../../adapters/kafka/client/crc32c.js';

it("gives kafkajs's checksum, for any length and alignment", () => {
  const check = (bytes, skip) =>
    void expect(crc32c(bytes.subarray(skip))).toBe(reference(Buffer.from(bytes.subarray(skip))));
  fc.assert(fc.property(fc.uint8Array({ maxLength: 100, size: 'max' }), fc.nat(7), check), { seed: 6, numRuns: 1000 });
});
