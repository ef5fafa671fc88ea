import { spawnSync } from 'node:child_process';
import { channel } from 'patchbus';
import * as v from 'valibot';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { openBus } from '../../support/bus.js';
import { collect, failure, setup, tick } from './setup.js';

const isEven = async (n) => (await tick()) ?? n % 2 === 0;
const sortInPlace = (list) => list.sort();

describe.each([
  {
    library: 'zod',
    order: z.object({ id: z.number(), total: z.string().transform(Number), note: z.string().default('none') }),
    even: z.object({ n: z.number().refine(isEven) }),
    sorting: z.object({ list: z.any().transform(sortInPlace) }),
  },
  {
    library: 'valibot',
    order: v.object({
      id: v.number(),
      total: v.pipe(v.string(), v.transform(Number)),
      note: v.optional(v.string(), 'none'),
    }),
    even: v.objectAsync({ n: v.pipeAsync(v.number(), v.checkAsync(isEven)) }),
    sorting: v.object({ list: v.pipe(v.any(), v.transform(sortInPlace)) }),
  },
])('a typed channel with $library', ({ order, even, sorting }) => {
  const created = channel('orders/{region}/created', { data: order });
  const eu = created.with({ region: 'eu' });

  it("gives its handlers params and the schema's output, frozen, and others the event as posted", async () => {
    const { events } = setup();
    const [typed, plain] = [[], []];
    events.subscribe(created, (event) => typed.push(event));
    events.subscribe('orders/#', (event) => plain.push(event.properties));
    await events.sendEvent(eu, { id: 7, total: '12' });
    expect(typed).toEqual([
      { topic: 'orders/eu/created', params: { region: 'eu' }, properties: { id: 7, total: 12, note: 'none' } },
    ]);
    expect([typed[0], typed[0].params, typed[0].properties].every(Object.isFrozen)).toBe(true);
    expect(plain).toEqual([{ id: 7, total: '12' }]);
  });

  it('refuses a wrong payload at the poster, naming the field', async () => {
    const { events } = setup();
    const { seen } = collect(events, '#');
    expect(() => events.postEvent(eu, { id: 'x', total: '1' })).toThrow(failure('VALIDATION', 'id: '));
    await expect(events.sendEvent(eu, { id: 7 })).rejects.toEqual(failure('VALIDATION', 'total: '));
    await events.flush();
    expect(seen).toEqual([]);
  });

  it('keeps a wrong payload that was posted by name from typed handlers and streams', async () => {
    const { events, errors } = setup();
    const typed = collect(events, created);
    const plain = collect(events, '#');
    const first = events.stream(created).first();
    events.postEvent('orders/us/created', { id: 'x', total: '1' });
    events.postEvent('orders/us/created', { id: 8, total: '1' });
    expect(await first).toMatchObject({ params: { region: 'us' }, properties: { id: 8, total: 1 } });
    expect([typed.seen.length, plain.seen.length]).toEqual([1, 2]);
    expect(errors).toEqual([failure('VALIDATION', 'id: '), failure('VALIDATION', 'id: ')]);
  });

  it('needs its parameters filled for posting, and listens only to those that are filled', async () => {
    const { events } = setup();
    const { seen } = collect(events, eu);
    expect(() => events.postEvent(created, { id: 7, total: '1' })).toThrow(failure('INVALID_CHANNEL', 'fill {region}'));
    await events.sendEvent(created.with({ region: 'us' }), { id: 7, total: '1' });
    expect(seen).toEqual([]);
  });

  it('waits for an asynchronous schema in sendEvent and on receipt, and says that postEvent cannot', async () => {
    const { events, errors } = setup();
    const numbers = channel('numbers', { data: even });
    const { seen } = collect(events, numbers);
    expect(() => events.postEvent(numbers, { n: 1 })).toThrow(failure('UNSUPPORTED', 'use sendEvent()'));
    await expect(events.sendEvent(numbers, { n: 1 })).rejects.toEqual(failure('VALIDATION', 'n: '));
    await events.sendEvent(numbers, { n: 2 });
    for (const n of [3, 4]) events.postEvent('numbers', { n });
    await events.flush();
    expect([seen, errors]).toEqual([[2, 4], [failure('VALIDATION', 'n: ')]]);
  });

  it('lets a schema change its input without changing the event', async () => {
    const { events } = setup();
    const lists = channel('lists', { data: sorting });
    const seen = [];
    for (const topic of [lists, 'lists']) events.subscribe(topic, ({ properties }) => seen.push(properties.list));
    await events.sendEvent(lists, { list: [2, 1] });
    expect(seen).toEqual([
      [1, 2],
      [2, 1],
    ]);
  });
});

it('reads an event by the first of several channels that matches it, as they were when it was posted', async () => {
  const { events } = setup();
  const seen = [];
  const registration = events.subscribe([channel('a/{x}'), channel('{y}/#')], ({ params }) => seen.push(params));
  events.postEvent('a/1');
  events.postEvent('b/2');
  registration.update({ topics: channel('{z}/#') });
  await events.sendEvent('a/3');
  expect(seen).toEqual([{ x: '1' }, { y: 'b' }, { z: 'a' }]);
});

it('infers the types that the fixture expects, and rejects its wrong payloads', () => {
  const tsc = ['node_modules/typescript/bin/tsc', '-p', 'test/core/events/fixtures/tsconfig.json'];
  const { status, stdout, stderr } = spawnSync(process.execPath, tsc, { encoding: 'utf8' });
  expect({ status, output: stdout + stderr }).toEqual({ status: 0, output: '' });
});

it("filters on what was posted, while the bus filters on the schema's output", async () => {
  const reading = channel('readings', { data: z.object({ celsius: z.coerce.number() }) });
  const [{ events }, bus] = [setup(), await openBus()];
  const [fromEvents, fromBus, filter] = [[], [], '(celsius>=10)'];
  events.subscribe(reading, ({ properties }) => fromEvents.push(properties.celsius), { filter });
  await bus.subscribe(reading, ({ data }) => fromBus.push(data.celsius), { filter });
  for (const celsius of ['9', '28']) {
    await events.sendEvent(reading, { celsius });
    await bus.publish(reading, { celsius });
  }
  await expect.poll(() => [fromEvents, fromBus]).toEqual([[9, 28], [28]]);
});
