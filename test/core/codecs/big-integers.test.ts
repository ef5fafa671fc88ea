import fc from 'fast-check';
import { bridge, channel, compileFilter, EventAdmin } from 'patchbus';
import { memory } from 'patchbus/memory';
import { expose, remote } from 'patchbus/services';
import { describe, expect, it, onTestFinished } from 'vitest';
import { z } from 'zod';
import { Codecs } from '../../../src/core/codecs/codecs.js';
import { keepLiterals, stringifyNumbers } from '../../../src/core/codecs/json-number.js';
import { collect, dataOf, failure, openBus, range } from '../../support/bus.js';

const JSON_TYPE = 'application/json';
const read = (json, bigIntegers) => new Codecs([], { bigIntegers }).decode('c', Buffer.from(json), JSON_TYPE);
const write = (data, bigIntegers, passedOn = false) =>
  String(new Codecs([], { bigIntegers }).encode('c', data, undefined, passedOn).body);

async function open(options = {}) {
  const warnings = [];
  const bus = await openBus(memory(), { logger: { warn: (text) => warnings.push(text), error() {} }, ...options });
  const send = (name, json, more = {}) => bus.publish(name, Buffer.from(json), { contentType: JSON_TYPE, ...more });
  return { bus, warnings, send, altered: () => bus.status().counters.altered };
}

describe('reading', () => {
  it.each([
    ['9007199254740991', 9007199254740991],
    ['9007199254740992', 9007199254740992n],
    ['[-9007199254740991,-9007199254740993]', [-9007199254740991, -9007199254740993n]],
    ['{"a":[{"b": 18446744073709551615 }]}', { a: [{ b: 18446744073709551615n }] }],
    ['{"a":9007199254740993,"a":1}', { a: 1 }],
    ['{"a":"9007199254740993","a":9007199254740995}', { a: 9007199254740995n }],
    [
      '{"9007199254740993":"\\"9007199254740993\\\\","b":9007199254740993}',
      { '9007199254740993': '"9007199254740993\\', b: 9007199254740993n },
    ],
    [
      '[0.9007199254740993123,9007199254740993.0,1e30,9007199254740993]',
      [Number('0.9007199254740993123'), 2 ** 53, 1e30, 9007199254740993n],
    ],
    [`[1e400,1${'0'.repeat(400)}]`, [Infinity, 10n ** 400n]],
  ])('gives the bigints of %s', (json, data) => expect(read(json, 'bigint')).toEqual(data));

  it('keeps a field named __proto__ a field', () => {
    const data = read('{"__proto__":{"__proto__":9007199254740993}}', 'bigint');
    expect(Object.getPrototypeOf(data)).toBe(Object.prototype);
    expect(write(data, 'bigint')).toBe('{"__proto__":{"__proto__":9007199254740993}}');
  });

  it('reads nesting of any depth', () => {
    let data = read(`${'['.repeat(50_000)}9007199254740993${']'.repeat(50_000)}`, 'bigint');
    while (Array.isArray(data)) [data] = data;
    expect(data).toBe(9007199254740993n);
  });

  it('reads a million digits as a string, and refuses to make a bigint of them', () => {
    const digits = `1${'0'.repeat(1_000_000)}1`;
    expect(read(`[${digits}]`, 'string')[0] === digits).toBe(true);
    expect(read(`[${digits}]`, undefined)).toEqual([Infinity]);
    expect(new Codecs().decode('c', Buffer.from(`0.${digits}`)) === `0.${digits}`).toBe(true);
    expect(() => read(`[${digits}]`, 'bigint')).toThrow(failure('DECODE', /data\[0\] has more than 10000 digits/));
  });

  it("makes a bigint of an untyped body only with 'bigint'", () => {
    const as = (bigIntegers) => new Codecs([], { bigIntegers }).decode('c', Buffer.from('8900000000000000017'));
    expect([as('bigint'), as('string')]).toEqual([8900000000000000017n, '8900000000000000017']);
  });
});

describe('writing', () => {
  it('refuses a bigint without the option, and names the field and the option', () => {
    for (const option of [undefined, 'string']) {
      expect(() => write({ a: [1n] }, option)).toThrow(
        failure('ENCODE', /data\.a\[0\] is a bigint.*bigIntegers: 'bigint'/),
      );
    }
  });

  it('still refuses what JSON would garble', () => {
    const cycle = { id: 1n, self: {} };
    cycle.self = cycle;
    for (const data of [cycle, [1n, Number.NaN], () => {}])
      expect(() => write(data, 'bigint')).toThrow(failure('ENCODE'));
  });

  it('uses BigInt.prototype.toJSON, unless the option asks for numbers', () => {
    Object.assign(BigInt.prototype, { toJSON: () => 'mine' });
    onTestFinished(() => void Reflect.deleteProperty(BigInt.prototype, 'toJSON'));
    expect([write([1n], undefined), write([1n], undefined, true), write([1n], 'bigint')]).toEqual([
      '["mine"]',
      '["mine"]',
      '[1]',
    ]);
  });

  it('writes a bigint that is passed on, whatever the option', () => {
    expect([write([2n ** 64n], undefined, true), write([1n], 'string', true)]).toEqual([
      '[18446744073709551616]',
      '[1]',
    ]);
  });
});

describe('any JSON', () => {
  const treeOf = (leaf) =>
    fc.letrec((tie) => ({
      value: fc.oneof(
        { maxDepth: 4 },
        leaf,
        fc.array(tie('value')),
        fc.dictionary(fc.string(), tie('value'), { noNullPrototype: true }),
      ),
    })).value;
  const text = fc.string({ unit: fc.constantFrom('"', '\\', '9007199254740993', '-', 'e', ',', 'ü') });

  it('comes back with its bigints', () => {
    const big = fc.bigInt({ min: 2n ** 53n, max: 2n ** 200n }).chain((one) => fc.constantFrom(one, -one));
    const data = treeOf(fc.oneof(big, fc.maxSafeInteger(), text, fc.constantFrom(null, true, 0.1 + 0.2, 1e300)));
    const check = (value) => void expect(read(write([value], 'bigint'), 'bigint')).toEqual([value]);
    fc.assert(fc.property(data, check), { seed: 1, numRuns: 300 });
  });

  it('is passed on with each number as it was written', () => {
    const literal = fc.stringMatching(/^-?(0|[1-9]\d{0,25})(\.\d{1,25})?([eE][+-]?\d{1,3})?$/);
    const check = (items) => {
      const json = `{"a":[${items.join()}]}`;
      expect(stringifyNumbers(keepLiterals(json, JSON.parse(json)))).toBe(json);
    };
    const quoted = text.map((one) => JSON.stringify(one));
    fc.assert(fc.property(fc.array(fc.oneof(literal, quoted)), check), { seed: 1, numRuns: 300 });
  });
});

describe('on a bus', () => {
  it('warns once for each channel, and counts each message once, even if it is retried', async () => {
    const { bus, warnings, send, altered } = await open();
    const handler = ({ data, attempt }) => {
      if (data && attempt === 1) throw new Error('again');
    };
    await bus.subscribe('#', handler, { retry: { delay: 1 } });
    for (const name of ['a', 'a', 'b']) await send(name, '{"items":[{"id":9007199254740993}]}');
    await send('c', '{"far":1e400}');
    await send('d', '[9007199254740992,100000000000000000000,6.02e23,"9007199254740993"]');
    await expect.poll(() => bus.status().counters.handled).toBe(5);
    expect(warnings).toEqual([
      expect.stringMatching(/"a", data\.items\[0\]\.id .* rounded.*bigIntegers/),
      expect.stringMatching(/"b"/),
      expect.stringMatching(/"c", data\.far .* infinite/),
    ]);
    expect(altered()).toBe(4);
  });

  it('limits the warnings about many channels', async () => {
    const { bus, warnings, send, altered } = await open();
    await bus.subscribe('#', ({ data }) => data);
    await Promise.all(range(1500).map((index) => send(`c/${index}`, '[9007199254740993]')));
    await expect.poll(altered).toBe(1500);
    expect(warnings).toHaveLength(21);
  });

  it('serves streams and services', async () => {
    const { bus } = await open({ bigIntegers: 'bigint' });
    const stream = await bus.stream('a');
    await bus.publish('a', [2n ** 64n]);
    expect((await stream[Symbol.asyncIterator]().next()).value.data).toEqual([2n ** 64n]);
    await expose(bus, 'ids', { next: (id) => id + 1n });
    expect(await remote(bus, 'ids').next(2n ** 64n)).toBe(2n ** 64n + 1n);
  });
});

describe('filters', () => {
  const FILTERS = [
    '(id=9007199254740993)',
    '(id=9007199254740992)',
    '(id<=10000000000000000)',
    '(ids=-9007199254740993)',
  ];

  async function matched({ bus, send }, target = 'a') {
    const received = await Promise.all(
      FILTERS.map((filter) => collect(bus, target, { filter: `(|${filter}(last=true))` })),
    );
    await send('a', '{"id":9007199254740993,"ids":[[-9007199254740993]]}');
    await send('a', '{"id":1,"last":true}');
    await expect.poll(() => received.every((messages) => messages.at(-1)?.body.length === 20)).toBe(true);
    return received.map((messages) => messages.length === 2);
  }

  it.each([undefined, 'bigint', 'string'])(
    'are exact with bigIntegers: %s, and cause no warning',
    async (bigIntegers) => {
      const opened = await open({ bigIntegers });
      expect(await matched(opened)).toEqual([true, false, true, true]);
      expect([opened.warnings, opened.altered()]).toEqual([[], 0]);
    },
  );

  it.each([undefined, 'string'])('are exact behind a schema that leaves the field alone (%s)', async (bigIntegers) => {
    const typed = channel('a', { data: z.looseObject({}) });
    expect(await matched(await open({ bigIntegers }), typed)).toEqual([true, false, true, true]);
  });

  it('see what middleware has changed, and leave the handler its own form', async () => {
    const opened = await open({ bigIntegers: 'string' });
    opened.bus.use({
      incoming(message, next) {
        message.data.id = 2n ** 53n;
        return next();
      },
    });
    const received = await collect(opened.bus, 'a', { filter: '(&(id=9007199254740992)(other=9007199254740993))' });
    await opened.send('a', '{"id":9007199254740993,"other":9007199254740993}');
    await expect.poll(() => dataOf(received)).toEqual([{ id: 2n ** 53n, other: '9007199254740993' }]);
  });

  it.each([
    ['(a=9007199254740993)', 2 ** 53, false],
    ['(a>=9007199254740993)', 2 ** 53, false],
    ['(a=1152921504606847000)', 2 ** 60, true],
    ['(a=1152921504606846976)', 2 ** 60, true],
    ['(a=1e23)', 1e23, true],
    ['(a=1.5e30)', 15n * 10n ** 29n, true],
    ['(a=9007199254740993.0)', 2n ** 53n + 1n, true],
  ])('compare %s with %s', (filter, a, matches) => expect(compileFilter(filter)({ a }, 't')).toBe(matches));

  it("see a typed channel's schema output on the bus, and the properties as posted in the EventAdmin", async () => {
    const readings = channel('readings', { data: z.object({ celsius: z.coerce.number() }) });
    const [{ bus }, events, seen] = [await open(), new EventAdmin(), []];
    const received = await collect(bus, readings, { filter: '(celsius>=10)' });
    events.subscribe(readings, ({ properties }) => seen.push(properties.celsius), { filter: '(celsius>=10)' });
    for (const celsius of ['9', '28']) {
      await bus.publish(readings, { celsius });
      await events.sendEvent(readings, { celsius });
    }
    await expect.poll(() => dataOf(received)).toEqual([{ celsius: 28 }]);
    expect(seen).toEqual([9, 28]);
  });
});

describe('an inbound route', () => {
  const DATA = '{"id":9007199254740993,"round":100000000000000000000}';
  const ATTRIBUTES = { specversion: '1.0', id: '1', source: '/s', type: 't' };
  const structured = (field) => `${JSON.stringify(ATTRIBUTES).slice(0, -1)},${field}}`;
  const STRUCTURED = { contentType: 'application/cloudevents+json' };

  it.each([
    [undefined, { id: 9007199254740993n, round: 1e20 }],
    ['bigint', { id: 9007199254740993n, round: 10n ** 20n }],
    ['string', { id: '9007199254740993', round: '100000000000000000000' }],
  ])('is exact with bigIntegers: %s, in every form of CloudEvent too', async (bigIntegers, properties) => {
    const [{ bus, send, warnings }, events, seen] = [await open({ bigIntegers }), new EventAdmin(), []];
    events.subscribe('a', (event) => seen.push(event.properties));
    await bridge(events, bus, {
      inbound: [{ channels: 'a', filter: '(&(id>=9007199254740993)(id<=10000000000000000))' }],
    });
    await send('a', '{"id":9007199254740992}');
    await send('a', DATA);
    await send('a', DATA, { headers: ATTRIBUTES });
    await send('a', structured(`"data":${DATA}`), STRUCTURED);
    await send('a', structured(`"datacontenttype":"${JSON_TYPE}","data_base64":"${btoa(DATA)}"`), STRUCTURED);
    await expect.poll(() => seen).toEqual(range(4).map(() => properties));
    expect(warnings).toEqual([]);
  });

  it("gives a schema's output as it is, and warns if that was rounded", async () => {
    const [{ bus, send, warnings }, events, seen] = [await open(), new EventAdmin(), []];
    events.subscribe('a', (event) => seen.push(event.properties));
    await bridge(events, bus, { inbound: [channel('a', { data: z.object({ id: z.number() }) })] });
    await send('a', DATA);
    await expect.poll(() => seen).toEqual([{ id: 2 ** 53 }]);
    expect(warnings).toEqual([expect.stringContaining('bigIntegers')]);
  });
});
