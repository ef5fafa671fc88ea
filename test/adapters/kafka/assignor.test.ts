import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { assign } from '../../../adapters/kafka/group/assignor.js';

const key = ({ topic, partition }) => `${topic}:${partition}`;

/** Rebalances until every partition has an owner, as members do, and checks each round's hand-overs. */
function rebalanceUntilStable(owned, counts, exclusive = false) {
  const patternInfo = { pattern: '#', from: 'latest', begun: true };
  const total = [...counts.values()].reduce((sum, count) => sum + count, 0);
  for (let rounds = 1; rounds <= 5; rounds++) {
    const assignments = assign(
      new Map([...owned].map(([id, own]) => [id, { topics: counts, owned: own, exclusive, patternInfo }])),
      counts,
    );
    const before = new Map([...owned].flatMap(([id, own]) => own.map((one) => [key(one), id])));
    const given = [...assignments].flatMap(([id, own]) => own.map((one) => [key(one), id]));
    expect(new Map(given).size).toBe(given.length);
    expect(given.filter(([partition, id]) => (before.get(partition) ?? id) !== id)).toEqual([]);
    if (given.length === total) return assignments;
    owned = assignments;
  }
  throw new Error('The group does not become stable.');
}

const topics = fc
  .array(fc.integer({ min: 1, max: 9 }), { minLength: 1, maxLength: 8 })
  .map((sizes) => new Map(sizes.map((size, n) => [`t${n}`, size])));
/** Each step toggles one member's presence. */
const churn = fc.array(fc.constantFrom(...'abcdef'), { minLength: 1, maxLength: 12 });

function* generations(counts, steps, exclusive) {
  let owned = new Map();
  for (const id of steps) {
    const before = new Map(owned);
    if (!before.delete(id)) before.set(id, []);
    owned = before.size > 0 ? rebalanceUntilStable(before, counts, exclusive) : before;
    if (owned.size > 0) yield { before, owned };
  }
}

const spread = (numbers) => Math.max(...numbers) - Math.min(...numbers);

describe('the assignor', () => {
  it('spreads every topic and the whole evenly, never takes a partition straight from its owner, and becomes stable', () => {
    const property = fc.property(topics, churn, (counts, steps) => {
      for (const { owned } of generations(counts, steps)) {
        const assignments = [...owned.values()];
        expect(spread(assignments.map((own) => own.length))).toBeLessThanOrEqual(1);
        for (const name of counts.keys()) {
          expect(
            spread(assignments.map((own) => own.filter(({ topic }) => topic === name).length)),
          ).toBeLessThanOrEqual(1);
        }
        expect(rebalanceUntilStable(owned, counts)).toEqual(owned);
      }
    });
    fc.assert(property, { seed: 1, numRuns: 150 });
  });

  it('gives everything to one exclusive member, for as long as that stays', () => {
    const property = fc.property(topics, churn, (counts, steps) => {
      const active = (owned) => [...owned].filter(([, own]) => own.length > 0).map(([id]) => id);
      for (const { before, owned } of generations(counts, steps, true)) {
        expect(active(owned)).toEqual([active(before)[0] ?? expect.any(String)]);
      }
    });
    fc.assert(property, { seed: 2, numRuns: 100 });
  });

  it('gives a member only the topics that it wants', () => {
    const subscribedTo = (...names) => ({
      topics: new Map(names.map((name) => [name, 2])),
      owned: [],
      exclusive: false,
    });
    const members = new Map([
      ['a', subscribedTo('x')],
      ['b', subscribedTo('y')],
      ['c', subscribedTo()],
    ]);
    const assignments = assign(
      members,
      new Map([
        ['x', 2],
        ['y', 2],
      ]),
    );
    expect([...assignments].map(([id, own]) => `${id} ${own.map(key)}`).sort()).toEqual([
      'a x:0,x:1',
      'b y:0,y:1',
      'c ',
    ]);
  });
});
