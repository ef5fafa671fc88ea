import { compileFilter, escapeFilterValue } from 'patchbus';
import { describe, expect, it } from 'vitest';

const accepts = (filter, properties, topic = 'a/b') => compileFilter(filter)(properties, topic);

const cases = (rows) =>
  it.each(rows)('%s on %o is %s', (filter, properties, expected) => {
    expect(accepts(filter, properties)).toBe(expected);
  });

describe('operators', () => {
  cases([
    ['(&(a=1)(b=2)(c=3))', { a: 1, b: 2, c: 3 }, true],
    ['(&(a=1)(b=2)(c=3))', { a: 1, b: 2, c: 4 }, false],
    ['(|(a=1)(b=2))', { b: 2 }, true],
    ['(|(a=1)(b=2))', {}, false],
    ['(&(a=1))', { a: 1 }, true],
    ['(!(a=1))', { a: 2 }, true],
    ['(!(a=1))', {}, true],
    [' ( & \n(a=1)\t( ! (b=2) ) ) ', { a: 1 }, true],
  ]);
});

describe('names', () => {
  cases([
    ['(Size=1)', { size: 1 }, false],
    ['(  first name  =Ada)', { 'first name': 'Ada' }, true],
    ['(&=1)', { '&': 1 }, true],
    ['(!a=1)', { '!a': 1 }, true],
    ['(!a=1)', { a: 2 }, false],
    ['(a.b.c=1)', { a: { b: { c: 1 } } }, true],
    ['(a.b=1)', { 'a.b': 2, a: { b: 1 } }, false],
    ['(a.b=*)', { 'a.b': null, a: { b: 1 } }, false],
    ['(a.b=*)', { a: null }, false],
    ['(items.0.sku=x)', { items: [{ sku: 'x' }] }, true],
    ['(items.length>=2)', { items: [1, 2] }, true],
    ['(name.length=3)', { name: 'Ada' }, false],
  ]);

  it.each(['constructor', 'toString', '__proto__', 'a.constructor', 'a.__proto__', 'inherited'])(
    'does not read the inherited %s',
    (name) => {
      expect(accepts(`(${name}=*)`, Object.assign(Object.create({ inherited: 1 }), { a: {} }))).toBe(false);
    },
  );

  it('reads an own property named __proto__', () => {
    expect(accepts('(__proto__=1)', JSON.parse('{"__proto__":1}'))).toBe(true);
  });

  it('takes event.topics from the topic, whatever the properties claim', () => {
    const forged = { 'event.topics': 'admin/reset', event: { topics: 'admin/reset' } };
    expect(accepts('(event.topics=admin/*)', forged, 'orders/created')).toBe(false);
    expect(accepts('(event.topics=orders/*)', forged, 'orders/created')).toBe(true);
  });

  it.each([null, undefined, 7, 'text', true])('finds no properties in the payload %o', (payload) => {
    expect(accepts('(|(length=*)(0=*))', payload)).toBe(false);
    expect(accepts('(&(event.topics=a/b)(!(a=1)))', payload)).toBe(true);
  });
});

describe('strings', () => {
  cases([
    ['(a=x)', { a: 'X' }, false],
    ['(a= x)', { a: 'x' }, false],
    ['(a= x )', { a: ' x ' }, true],
    ['(a=)', { a: '' }, true],
    ['(a=)', {}, false],
    ['(a>=9)', { a: '10' }, false],
    ['(a<=b)', { a: 'b' }, true],
    ['(a=b=c>d)', { a: 'b=c>d' }, true],
    ['(a~=Ada  Lovelace)', { a: ' ada\tLOVE lace' }, true],
    ['(a~=ΟΔΟΣ Α)', { a: 'οδος α' }, true],
    ['(a~=Ada)', { a: 'Adam' }, false],
    ['(a~=x*)', { a: 'xy' }, false],
    ['(a~=x*)', { a: 'X*' }, true],
    ['(a=\\(\\*\\)\\\\)', { a: '(*)\\' }, true],
    ['(a=\\2a)', { a: '*' }, false],
    ['(a=\\2a)', { a: '2a' }, true],
    ['(a=\\*)', { a: 'x' }, false],
  ]);
});

describe('presence and substrings', () => {
  cases([
    ['(a=*)', { a: 0 }, true],
    ['(a=*)', { a: false }, true],
    ['(a=*)', { a: [] }, true],
    ['(a=* )', { a: 1 }, true],
    ['(a=*)', { a: null }, false],
    ['(a=*)', { a: undefined }, false],
    ['(a=null)', { a: null }, false],
    ['(a=**)', { a: '' }, true],
    ['(a=**)', { a: 1 }, false],
    ['(a=1*)', { a: 12 }, false],
    ['(a=x*y*z)', { a: 'x-y-z' }, true],
    ['(a=x*y*z)', { a: 'xyz' }, true],
    ['(a=x*y*z)', { a: 'xzy' }, false],
    ['(a=ab*ba)', { a: 'aba' }, false],
    ['(a=*ab*b)', { a: 'ab' }, false],
    ['(a=.*)', { a: 'x' }, false],
  ]);
});

describe('numbers, booleans, bigints and dates', () => {
  const noon = new Date('2030-05-01T12:00:00Z');
  cases([
    ['(a>=9)', { a: 10 }, true],
    ['(a<=9)', { a: 10 }, false],
    ['(a= 1.50 )', { a: 1.5 }, true],
    ['(a~=1e3)', { a: 1000 }, true],
    ['(a>=-Infinity)', { a: -1 }, true],
    ['(a=)', { a: 0 }, false],
    ['(a= )', { a: 0 }, false],
    ['(a=0x10)', { a: 16 }, false],
    ['(a<=1kg)', { a: 1 }, false],
    ['(a=NaN)', { a: Number.NaN }, false],
    ['(a= TRUE )', { a: true }, true],
    ['(a=false)', { a: true }, false],
    ['(a=1)', { a: true }, false],
    ['(a=1)', { a: false }, true],
    ['(a=9007199254740993)', { a: 9007199254740993n }, true],
    ['(a=9007199254740993)', { a: 9007199254740992n }, false],
    ['(a>=1.5)', { a: 2n }, true],
    ['(a>=x)', { a: 2n }, false],
    ['(a=2030-05-01T14:00:00+02:00)', { a: noon }, true],
    ['(a>=2030-05-02)', { a: noon }, false],
    [`(a=${+noon})`, { a: noon }, true],
    ['(a>=May 1 2000)', { a: noon }, false],
    ['(a>=0)', { a: new Date(Number.NaN) }, false],
    ['(a=[object Object])', { a: {} }, false],
  ]);
});

describe('collections', () => {
  cases([
    ['(a=2)', { a: [null, 'x', 2] }, true],
    ['(a=x*)', { a: [1, 'xy'] }, true],
    ['(a=2)', { a: [[1], [[2]]] }, true],
    ['(a=2)', { a: [] }, false],
    ['(&(a>=5)(a<=1))', { a: [0, 9] }, true],
    ['(a=x)', { a: new Set(['x']) }, true],
    ['(a=2)', { a: new Uint8Array([1, 2]) }, true],
    ['(a=0)', { a: new DataView(new ArrayBuffer(1)) }, false],
  ]);

  it('survives arrays that hold themselves or nest past the depth of the stack', () => {
    const cycle = [1];
    cycle.push(cycle, cycle);
    let deep = [7];
    for (let level = 0; level < 100_000; level++) deep = [deep];
    expect(accepts('(a=7)', { a: cycle })).toBe(false);
    expect(accepts('(a=7)', { a: deep })).toBe(true);
  });
});

describe('a bad filter', () => {
  const errorWith = (text) =>
    expect.objectContaining({ code: 'INVALID_FILTER', message: expect.stringContaining(text) });

  it.each([
    ['', 0, 'expected "("'],
    ['a=1', 0, 'expected "("'],
    ['(a=1', 4, 'expected ")"'],
    ['(a=1\\)', 6, 'expected ")"'],
    ['(a=1\\', 5, 'expected ")"'],
    ['(a=1))', 5, 'expected the end'],
    ['(a=1)(b=2)', 5, 'expected the end'],
    ['()', 1, 'expected the name'],
    ['( =1)', 2, 'expected the name'],
    ['((a=1))', 1, 'expected the name'],
    ['(a)', 2, 'expected "="'],
    ['(a>1)', 2, 'expected "="'],
    ['(a<1)', 2, 'expected "="'],
    ['(a>=)', 4, 'expected a value'],
    ['(a=f(x))', 4, 'write "("'],
    ['(&)', 2, 'expected "("'],
    ['(| )', 3, 'expected "("'],
    ['(!(a=1)(b=2))', 7, 'expected ")"'],
  ])('%j is refused at position %i', (filter, position, why) => {
    expect(() => compileFilter(filter)).toThrow(errorWith(`position ${position}: ${why}`));
  });

  it('is refused if it is not a string', () => {
    expect(() => compileFilter({ a: 1 })).toThrow(errorWith('must be a string'));
  });

  it('is refused past 64 levels or 8,192 characters, and not before', () => {
    const nested = (depth) => `${'(&'.repeat(depth - 1)}(a=1)${')'.repeat(depth - 1)}`;
    const long = (length) => `(a=${'x'.repeat(length - 4)})`;
    expect(accepts(nested(64), { a: 1 })).toBe(true);
    expect(() => compileFilter(nested(65))).toThrow(errorWith('at most 64 deep'));
    expect(accepts(long(8192), { a: 'x'.repeat(8188) })).toBe(true);
    expect(() => compileFilter(long(8193))).toThrow(errorWith('at most 8192 characters'));
    expect(() => compileFilter('(!'.repeat(5_000_000))).toThrow(errorWith('at most 8192 characters'));
  });

  it('is quoted short and without control characters', () => {
    expect(() => compileFilter(`\u001b[2J\n${'x'.repeat(5000)}`)).toThrow(/^[ -~…]{1,400}$/);
  });
});

it('answers a filter that would keep a backtracking matcher busy for ever', () => {
  expect(accepts(`(a=${'*a'.repeat(2000)}*b)`, { a: 'a'.repeat(100_000) })).toBe(false);
});

it('keeps escaped text from changing the filter around it', () => {
  const name = '*)(role=*';
  const filter = `(&(name=${escapeFilterValue(name)})(active=true))`;
  expect(accepts(filter, { name: 'Ada', role: 'admin', active: true })).toBe(false);
  expect(accepts(filter, { name, active: true })).toBe(true);
});
