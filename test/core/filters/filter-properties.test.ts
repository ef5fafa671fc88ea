import fc from 'fast-check';
import { compileFilter, escapeFilterValue } from 'patchbus';
import { expect, it } from 'vitest';
import { evaluate, parse } from './reference.js';

const seeded = { seed: 327, numRuns: 3000 };

// Small alphabets, so that filters and values often meet.
const textOf = (units, maxLength) => fc.string({ unit: fc.constantFrom(...units), maxLength });
const space = fc.constantFrom('', '', ' ', '\t\n');
const name = fc.constantFrom('a', 'a', 'b', 'A', 'a.b', 'a.0', 'a b', '&', 'event.topics', 'constructor');
const value = fc.oneof(
  textOf(['x', 'y', 'X', ' ', '*', '*', '\\*', '\\\\', '\\(', '\\x'], 4),
  fc.constantFrom('*', '0', ' 1 ', '-1', '1.5', '2e0', '0x1', 'true', ' TRUE', 'false', 'x/*'),
);
const item = fc
  .tuple(space, name, space, fc.constantFrom('=', '=', '~=', '>=', '<='), value)
  .filter(([, , , operator, text]) => text !== '' || operator === '=')
  .map((parts) => `(${parts.join('')})`);
const { filter } = fc.letrec((tie) => ({
  filter: fc.oneof({ maxDepth: 3 }, item, tie('group')),
  group: fc
    .tuple(space, fc.constantFrom('&', '|', '!'), fc.array(tie('filter'), { minLength: 1, maxLength: 3 }))
    .map(([gap, sign, all]) => ['(', sign, ...(sign === '!' ? all.slice(0, 1) : all), ')'].join(gap)),
}));

const scalar = fc.oneof(
  textOf(['x', 'y', 'X', ' ', '*', '\\', '(', '1'], 4),
  fc.constantFrom(-1, 0, 1, 1.5, 2, 1n, 2n, true, false, null),
);
const field = fc.oneof(
  scalar,
  scalar,
  fc.array(fc.oneof(scalar, fc.array(scalar, { maxLength: 2 })), { maxLength: 3 }),
);
const properties = fc.record(
  {
    a: fc.oneof(field, fc.record({ b: field })),
    b: field,
    'a.b': field,
    'a b': field,
    '&': field,
  },
  { requiredKeys: ['a'] },
);

it('agrees with the reference on what a filter matches', () => {
  const outcomes = { true: 0, false: 0 };
  fc.assert(
    fc.property(filter, fc.array(properties, { minLength: 4, maxLength: 4 }), (text, payloads) => {
      const compiled = compileFilter(text);
      for (const payload of payloads) {
        const expected = evaluate(parse(text), payload, 'x/y');
        outcomes[expected]++;
        expect(compiled(payload, 'x/y')).toBe(expected);
      }
    }),
    seeded,
  );
  expect(Math.min(outcomes.true, outcomes.false)).toBeGreaterThan(1000);
});

it('agrees with the reference on which damaged filters are still filters', () => {
  const noise = textOf([...'()&|!=<>~*\\ ax'], 2);
  const damaged = fc.tuple(filter, fc.nat(), fc.nat(2), noise).map(([text, place, cut, insert]) => {
    const at = place % (text.length + 1);
    return text.slice(0, at) + insert + text.slice(at + cut);
  });
  const outcomes = { valid: 0, refused: 0 };
  fc.assert(
    fc.property(damaged, properties, (text, payload) => {
      const tree = parse(text);
      outcomes[tree ? 'valid' : 'refused']++;
      if (tree) expect(compileFilter(text)(payload, 'x/y')).toBe(evaluate(tree, payload, 'x/y'));
      else expect(() => compileFilter(text)).toThrow(/is not valid at position \d+/);
    }),
    seeded,
  );
  expect(Math.min(outcomes.valid, outcomes.refused)).toBeGreaterThan(500);
});

it('matches an escaped value with itself and with nothing else', () => {
  const text = fc.oneof(fc.string({ unit: 'binary' }), textOf([...'()*\\ x'], 4));
  fc.assert(
    fc.property(text, text, (wanted, other) => {
      const compiled = compileFilter(`(a=${escapeFilterValue(wanted)})`);
      expect(compiled({ a: wanted }, 't')).toBe(true);
      expect(compiled({ a: other }, 't')).toBe(other === wanted);
    }),
    seeded,
  );
});
