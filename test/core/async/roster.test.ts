import fc from 'fast-check';
import { Roster } from 'patchbus/adapter';
import { expect, it } from 'vitest';

it('a roster holds what a Map would, in the same order, however often it renews itself', () => {
  const steps = fc.array(fc.tuple(fc.boolean(), fc.nat(7)), { minLength: 1000, maxLength: 2000 });
  const check = (script) => {
    const [roster, map] = [new Roster(), new Map()];
    const answers = script.map(([adds, key], step) =>
      [roster, map].map((one) => [adds ? void one.set(key, step) : one.delete(key), one.size, one.has(3), one.get(3)]),
    );
    expect(answers.map(([ours]) => ours)).toEqual(answers.map(([, theirs]) => theirs));
    const values = [...map.values()];
    const isOdd = (value) => value % 2 === 1;
    expect([roster.keys(), roster.find(), roster.find(isOdd)]).toEqual([
      [...map.keys()],
      values[0],
      values.find(isOdd),
    ]);
    expect([roster.clear(), roster.toArray()]).toEqual([values, []]);
  };
  fc.assert(fc.property(steps, check), { seed: 7, numRuns: 20 });
});
