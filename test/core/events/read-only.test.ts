import { runInNewContext } from 'node:vm';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { setup } from './setup.js';

/** Posts, lets the poster change its object, and returns what a handler then gets. */
async function received(properties, change = () => {}) {
  const { events } = setup();
  const seen = [];
  events.subscribe('a', (event) => seen.push(event));
  events.postEvent('a', properties);
  change();
  await events.flush();
  return seen[0];
}

it('hides what the poster changes afterwards, at any depth, and leaves its objects unfrozen', async () => {
  const make = () => ({
    n: 1,
    order: { lines: [{ count: 1 }] },
    at: new Date(5),
    byId: new Map([['x', { count: 1 }]]),
    tags: new Set([{ name: 'x' }]),
    bytes: Buffer.from([1]),
    samples: new Float64Array([1]),
    memory: new ArrayBuffer(1),
  });
  const mine = make();
  const { properties } = await received(mine, () => {
    mine.n = 2;
    mine.order.lines[0].count = 2;
    mine.order.lines.push({});
    mine.at.setTime(2);
    mine.byId.get('x').count = 2;
    [...mine.tags][0].name = 'y';
    mine.bytes[0] = mine.samples[0] = new Uint8Array(mine.memory)[0] = 2;
  });
  expect(properties).toStrictEqual(make());
});

it('lets no handler change the event for the others', async () => {
  const event = await received({ order: { lines: [{ count: 1 }] } });
  const { order } = event.properties;
  for (const part of [event, event.params, event.properties, order, order.lines, order.lines[0]]) {
    expect(Object.isFrozen(part)).toBe(true);
  }
  expect(Object.isFrozen((await received({ flat: 1 })).properties)).toBe(true);
});

it('passes instances of classes and functions by reference, unfrozen', async () => {
  const shared = { error: new Error('x'), url: new URL('memory://x'), callback() {} };
  const { properties } = await received(shared);
  for (const [name, value] of Object.entries(shared)) {
    expect(properties[name]).toBe(value);
    expect(Object.isFrozen(value)).toBe(false);
  }
});

it('takes the own fields of an instance that is given as the properties', async () => {
  class Order {
    id = 7;
  }
  expect((await received(new Order())).properties).toStrictEqual({ id: 7 });
});

it('copies plain objects from another realm', async () => {
  const otherRealm = runInNewContext('({ inner: { n: 1 } })');
  const { properties } = await received(otherRealm, () => otherRealm.inner.n++);
  expect(properties.inner.n).toBe(1);
});

it('keeps cycles and shared parts, and copies past the depth of the stack', async () => {
  const part = {};
  const source = { left: part, right: part, deep: JSON.parse(`${'['.repeat(50_000)}${']'.repeat(50_000)}`) };
  source.self = source;
  const { properties } = await received(source);
  expect(properties.self === properties && properties.left === properties.right).toBe(true);
  let depth = 0;
  for (let level = properties.deep; level && Object.isFrozen(level); level = level[0]) depth++;
  expect(depth).toBe(50_000);
});

it('treats __proto__ and constructor as ordinary names', async () => {
  const text =
    '{"__proto__":{"admin":true},"a":{"__proto__":{"admin":true},"constructor":{"prototype":{"admin":true}}}}';
  const { properties } = await received(JSON.parse(text));
  expect(JSON.stringify(properties)).toBe(text);
  expect([properties.admin, properties.a.admin, {}.admin]).toEqual([undefined, undefined, undefined]);
});

it('takes neither origin nor topic from the properties', async () => {
  const event = await received({ origin: 'node-2', topic: 'b', 'event.topics': 'b' });
  expect([event.origin, event.topic]).toEqual([undefined, 'a']);
});

it('carries any JSON unchanged', async () => {
  const property = fc.asyncProperty(fc.jsonValue(), async (value) => {
    expect(JSON.stringify((await received({ value })).properties)).toBe(JSON.stringify({ value }));
  });
  await fc.assert(property, { seed: 113, numRuns: 200 });
});
