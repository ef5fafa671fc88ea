import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Matcher, matches } from '../../../src/core/channels/matcher.js';

const seeded = { seed: 113, numRuns: 1000 };

function reference(pattern, channel) {
  const sources = { '+': '/[^/]*', '*': '/.*', '#': '(/.*)?' };
  const levels = pattern.split('/').map((level) => sources[level] ?? `/${level}`);
  return new RegExp(`^${levels.join('')}$`).test(`/${channel}`);
}

const levelsOf = (names, minLength, maxLength) => fc.array(fc.constantFrom(...names), { minLength, maxLength });
const pattern = fc
  .tuple(levelsOf(['a', 'b', '', '+'], 0, 3), fc.constantFrom('a', 'b', '+', '*', '#'))
  .map(([levels, last]) => [...levels, last].join('/'));
// A broker may deliver a channel that has a wildcard character as an ordinary level.
const channel = levelsOf(['a', 'a', 'b', 'b', '', 'c', '+', '#', '*'], 1, 5).map((levels) => levels.join('/'));

function matcherOf(patterns) {
  const matcher = new Matcher();
  for (const one of patterns) matcher.add(one, one);
  return matcher;
}

describe('matching', () => {
  it.each([
    ['a/b', 'a/b', true],
    ['a/b', 'a/B', false],
    ['a/b', 'a/b/c', false],
    ['a/+', 'a/b', true],
    ['a/+', 'a', false],
    ['a/+', 'a/b/c', false],
    ['a/+/c', 'a//c', true],
    ['+/a', '/a', true],
    ['a/*', 'a', false],
    ['a/*', 'a/b/c', true],
    ['a/*', 'ab/c', false],
    ['a/#', 'a', true],
    ['a/#', 'a/b/c', true],
    ['*', 'a', true],
    ['#', 'a/b', true],
    ['__proto__/+', '__proto__/x', true],
    ['a/+', 'constructor/x', false],
  ])('%s on %s is %s', (one, name, expected) => {
    expect(matches(one, name)).toBe(expected);
    expect(matcherOf([one]).match(name)).toEqual(expected ? [one] : []);
  });

  it('agrees with a regular expression for one pattern', () => {
    fc.assert(
      fc.property(pattern, channel, (one, name) => matches(one, name) === reference(one, name)),
      { ...seeded, numRuns: 5000 },
    );
  });
});

describe('Matcher', () => {
  it('agrees with a list through any run of adds and deletes', () => {
    const steps = fc.array(fc.tuple(fc.boolean(), fc.nat(7)), { maxLength: 30, size: 'max' });
    const pool = fc.array(pattern, { minLength: 8, maxLength: 8 });
    fc.assert(
      fc.property(pool, steps, fc.array(channel, { minLength: 5 }), (patterns, run, names) => {
        const matcher = new Matcher();
        const held = new Set();
        for (const [add, index] of run) {
          matcher[add ? 'add' : 'delete'](patterns[index], index);
          held[add ? 'add' : 'delete'](index);
        }
        for (const name of names) {
          const expected = [...held].filter((index) => reference(patterns[index], name));
          expect(matcher.match(name).sort()).toEqual(expected.sort());
        }
      }),
      seeded,
    );
  });

  it('gives a value once for each of its patterns that matches', () => {
    const matcher = new Matcher();
    for (const one of ['a/b', 'a/+', 'a/+', 'b/#']) matcher.add(one, 'value');
    expect(matcher.match('a/b')).toEqual(['value', 'value']);
    matcher.delete('a/+', 'value');
    matcher.delete('never/added', 'value');
    expect(matcher.match('a/b')).toEqual(['value']);
  });

  it('finds an overlap exactly when some channel matches both sides, also after deletes', () => {
    // Patterns have at most four levels of these names, so a channel that they share is among these.
    const channels = [];
    for (let row = [[]]; row[0].length < 4; channels.push(...row.map((levels) => levels.join('/')))) {
      row = row.flatMap((levels) => ['a', 'b', ''].map((level) => [...levels, level]));
    }
    const outcomes = new Set();
    fc.assert(
      fc.property(fc.uniqueArray(pattern, { maxLength: 4 }), fc.nat(4), pattern, (patterns, deleted, probe) => {
        const matcher = matcherOf(patterns);
        for (const one of patterns.slice(0, deleted)) matcher.delete(one, one);
        const held = patterns.slice(deleted);
        const expected = channels.some((name) => reference(probe, name) && held.some((one) => reference(one, name)));
        outcomes.add(expected);
        expect(matcher.overlaps(probe)).toBe(expected);
      }),
      seeded,
    );
    expect(outcomes.size).toBe(2);
  });
});
