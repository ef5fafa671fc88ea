import { describe, expect, it } from 'vitest';
import {
  decodeAssignment,
  decodeSubscription,
  encodeAssignment,
  encodeSubscription,
} from '../../../adapters/kafka/group/consumer-protocol.js';

const patternInfo = { pattern: 'a/+', from: 'latest', begun: true };
const partitions = [{ topic: 'a.b', partition: 1 }];
const userData = (bytes) => JSON.parse(bytes.subarray(bytes.indexOf('{')));

describe('the user data that members of other versions read', () => {
  it('keeps its keys in a subscription', () => {
    const subscription = { topics: new Map([['a.b', 2]]), owned: partitions, exclusive: true, patternInfo };
    const bytes = encodeSubscription(subscription);
    const owned = [{ topic: 'a.b', partitions: [1] }];
    expect(userData(bytes)).toEqual({
      patchbus: { counts: [2], owned, exclusive: true, claim: patternInfo, nonce: expect.any(String) },
    });
    expect(decodeSubscription(bytes)).toEqual(subscription);
  });

  it('keeps its keys in an assignment', () => {
    const assignment = { partitions, groupPatterns: [patternInfo] };
    const bytes = encodeAssignment(assignment);
    expect(userData(bytes)).toEqual({ patchbus: { claims: [patternInfo] } });
    expect(decodeAssignment(bytes)).toEqual(assignment);
  });
});
