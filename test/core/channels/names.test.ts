import { describe, expect, it } from 'vitest';
import { checkChannel, checkPattern, isInternal } from '../../../src/core/channels/names.js';

const errorWith = (text) =>
  expect.objectContaining({ code: 'INVALID_CHANNEL', message: expect.stringContaining(text) });
const levels = (count) => Array(count).fill('a').join('/');

describe.each([
  ['a channel', checkChannel],
  ['a pattern', checkPattern],
])('%s', (_kind, check) => {
  it.each(['a', 'orders/eu-1/created_at', '/leading', 'a//b', 'home/Küche 🍳', '$SYS/load', '_patchbus2/x'])(
    'may be %j',
    (name) => {
      expect(() => check(name)).not.toThrow();
    },
  );

  it.each([
    ['', 'non-empty string'],
    [undefined, 'non-empty string'],
    [7, 'non-empty string'],
    ['a\n', 'control characters'],
    ['a\0b', 'control characters'],
    ['a\ud800', 'broken Unicode'],
    ['_patchbus', "library's own"],
    ['_patchbus/reply/1', "library's own"],
  ])('may not be %j', (name, why) => {
    expect(() => check(name)).toThrow(errorWith(why));
  });

  it('may have 1,024 characters and 64 levels, and no more', () => {
    expect(() => check('a'.repeat(1024))).not.toThrow();
    expect(() => check(levels(64))).not.toThrow();
    expect(() => check('a'.repeat(1025))).toThrow(errorWith('at most 1024 characters'));
    expect(() => check(levels(65))).toThrow(errorWith('at most 64 levels'));
    expect(() => check(`a${'/'.repeat(64)}`)).toThrow(errorWith('at most 64 levels'));
    expect(() => check('+/'.repeat(5_000_000))).toThrow(errorWith('at most 1024 characters'));
  });

  it('is quoted in an error without its control characters', () => {
    expect(() => check('a\u001b[2J\nb')).toThrow(/^[ -~]+$/);
  });
});

it.each(['+', '*', '#', 'a/+/c', '+/+/*', 'a/#'])('%s is a pattern but not a channel', (name) => {
  expect(() => checkPattern(name)).not.toThrow();
  expect(() => checkChannel(name)).toThrow(errorWith('for subscribing only'));
});

it.each([
  ['a/*/c', 'use "+"'],
  ['#/a', 'use "+"'],
  ['a/b*', 'fill its level'],
  ['a+/b', 'fill its level'],
  ['a/**', 'fill its level'],
])('the pattern %s is refused with a hint', (pattern, hint) => {
  expect(() => checkPattern(pattern)).toThrow(errorWith(hint));
});

it("tells the library's own channels by their first level", () => {
  expect(['_patchbus/reply', 'a/_patchbus/reply', '_patchbusy/reply'].map(isInternal)).toEqual([true, false, false]);
});
