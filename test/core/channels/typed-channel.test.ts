import { channel } from 'patchbus';
import * as v from 'valibot';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { validate } from '../../../src/core/channels/standard-schema.js';
import { nameOf, paramsReader, patternOf } from '../../../src/core/channels/typed-channel.js';

const errorWith = (code, text) => expect.objectContaining({ code, message: expect.stringContaining(text) });
const moved = channel('stock/{site}/{item}/moved');

describe('a template', () => {
  it('reads its open parameters as "+", and is filled in steps without changing', () => {
    const north = moved.with({ site: 'north' });
    expect(patternOf(north)).toBe('stock/north/+/moved');
    expect(nameOf(north.with({ item: 7 }))).toBe('stock/north/7/moved');
    expect(patternOf(north.with({ site: 'south' }))).toBe('stock/south/+/moved');
    expect(patternOf(moved)).toBe('stock/+/+/moved');
  });

  it('names the parameter that a publisher has left open', () => {
    expect(() => nameOf(moved.with({ site: 'north' }))).toThrow(errorWith('INVALID_CHANNEL', 'fill {item}'));
  });

  it.each(['a/b', '+', '#', 'x*', '', undefined, null, Number.NaN, {}])('refuses the value %o', (site) => {
    expect(() => moved.with({ site })).toThrow(errorWith('INVALID_CHANNEL', 'the value of {site}'));
  });

  it("refuses a value that holds a control character or leads into the library's own channels", () => {
    expect(() => moved.with({ site: 'a\nb' })).toThrow(errorWith('INVALID_CHANNEL', 'control characters'));
    expect(() => channel('{a}/x').with({ a: '_patchbus' })).toThrow(errorWith('INVALID_CHANNEL', "library's own"));
  });

  it('does not read a value as a template', () => {
    expect(nameOf(moved.with({ site: '{item}', item: '$&' }))).toBe('stock/{item}/$&/moved');
  });

  it('refuses a parameter that it does not have', () => {
    expect(() => moved.with({ sight: 'x' })).toThrow(errorWith('INVALID_CHANNEL', 'no parameter "sight"'));
  });

  it.each(['a/x{b}', 'a/{b', 'a/{}', 'a/{1}', '{a}/{a}', '{__proto__}'])('may not be %s', (template) => {
    expect(() => channel(template)).toThrow(errorWith('INVALID_CHANNEL', 'each parameter must fill its level'));
  });

  it('may name a parameter after a member of Object', () => {
    const odd = channel('a/{constructor}');
    expect(patternOf(odd)).toBe('a/+');
    expect(nameOf(odd.with({ constructor: 'x' }))).toBe('a/x');
  });

  it('gives its parameters back from a channel', () => {
    expect(paramsReader('stock/{site}/+/{item}/#')('stock/north/x/7/y/z')).toEqual({ site: 'north', item: '7' });
  });
});

it('refuses a value that is not a schema, and a misspelt option', () => {
  expect(() => channel('a', { data: { id: Number } })).toThrow(errorWith('INVALID_OPTION', 'Standard Schema'));
  expect(() => channel('a', { date: z.string() })).toThrow(errorWith('INVALID_OPTION', 'Did you mean "data"'));
});

describe.each([
  ['zod', z.object({ lines: z.array(z.object({ count: z.number() })), note: z.string().default('none') })],
  ['valibot', v.object({ lines: v.array(v.object({ count: v.number() })), note: v.optional(v.string(), 'none') })],
])('validation with %s', (_library, schema) => {
  const check = (value) => validate(schema, value, () => 'The order');

  it("returns the schema's output at once", () => {
    expect(check({ lines: [] }).value).toEqual({ lines: [], note: 'none' });
  });

  it('names the invalid field', () => {
    expect(() => check({ lines: [{ count: 1 }, { count: 'x' }] })).toThrow(errorWith('VALIDATION', 'lines.1.count: '));
  });

  it('shows five issues and counts the rest', () => {
    expect(() => check({ lines: Array(8).fill({}) })).toThrow(errorWith('VALIDATION', 'and 3 more'));
  });
});
