import { memory } from 'patchbus/memory';
import { expect, it, vi } from 'vitest';
import { SpyAdapter } from '../../../src/conformance/spy-adapter.js';
import { collect, dataOf, failure, openBus, range } from '../../support/bus.js';

/** A worker whose connection ends, with every running handler's work, whenever it handles one of `poisons`. */
async function work(jobs, poisons, options) {
  const broker = memory();
  const [bus, spy] = [await openBus(broker), new SpyAdapter(broker)];
  const worker = await openBus(spy.adapter, { reconnect: { delay: 1, maxDelay: 1 } });
  await bus.declare('jobs', { group: 'g' });
  const dead = await collect(bus, 'dead-letter/g');
  for (const job of jobs) await bus.publish('jobs', job);
  const [done, crashes] = [new Set(), []];
  const handler = async ({ data, signal }) => {
    await undefined;
    if (poisons.includes(data)) {
      crashes.push(data);
      spy.cut();
      spy.allowReconnect();
    }
    await new Promise((resolve) => setTimeout(resolve));
    if (!signal.aborted) done.add(data);
  };
  await worker.subscribe('jobs', handler, { group: 'g', ...options });
  await expect.poll(() => done.size + dead.length).toBe(jobs.length);
  return { worker, dead, crashes };
}

it.each([1, 3])('lets a message crash its worker %i time(s), and blames no other', async (maxDeliveries) => {
  const { worker, dead, crashes } = await work(range(8), [2, 5], { maxDeliveries });
  expect([dataOf(dead), crashes.length]).toEqual([[2, 5], 2 * maxDeliveries]);
  expect(dead[0].headers['dead-letter-reason']).toMatch(`delivered ${maxDeliveries} time(s) without an outcome`);
  expect(worker.errors).toContainEqual(failure('REJECTED', /"jobs" is given up.*goes to "dead-letter\/g"/));
});

it.each([0, 2, 4])('blames none of the messages that run beside number %i', async (poison) => {
  const { dead } = await work(range(12), [poison], { maxDeliveries: 3, concurrency: 5 });
  expect(dataOf(dead)).toEqual([poison]);
});

it('limits how often nack asks for a message again', async () => {
  const bus = await openBus();
  const dead = await collect(bus, 'dead');
  const handler = vi.fn(({ nack }) => nack());
  await bus.subscribe('a', handler, { maxDeliveries: 3, ack: 'manual', retry: { delay: 0 }, deadLetter: 'dead' });
  await bus.publish('a', 1);
  await expect.poll(() => dataOf(dead)).toEqual([1]);
  expect(handler).toHaveBeenCalledTimes(3);
});

it('skips a message that dedupe knows to have succeeded', async () => {
  const spy = new SpyAdapter(memory());
  const bus = await openBus(spy.adapter, { reconnect: { delay: 1 } });
  const handler = () => {
    spy.cut();
    spy.allowReconnect();
  };
  await bus.subscribe('a', handler, { group: 'g', maxDeliveries: 1, dedupe: true });
  await bus.publish('a', 1);
  await expect.poll(() => bus.status().counters).toMatchObject({ handled: 1, skipped: 1, failed: 0 });
});

it("blames no 'manual' message that only waited through restarts", async () => {
  const bus = await openBus();
  await bus.declare('a', { group: 'g' });
  for (const n of range(4)) await bus.publish('a', n);
  for (const n of range(4)) {
    const stream = await bus.stream('a', { group: 'g', ack: 'manual', maxDeliveries: 2 });
    for await (const { data, ack } of stream) {
      expect(data).toBe(n);
      ack();
      break;
    }
  }
  expect(bus.status().counters).toMatchObject({ handled: 4, failed: 0 });
});

it('does not count retries as deliveries', async () => {
  const bus = await openBus();
  const handler = ({ attempt }) => attempt < 5 && Promise.reject(new Error('not yet'));
  await bus.subscribe('a', handler, { maxDeliveries: 1, retry: { attempts: 5, delay: 0 } });
  await bus.publish('a', 1);
  await expect.poll(() => bus.status().counters.handled).toBe(1);
});

it('warns of a prefetch that would put waiting messages at risk', async () => {
  const bus = await openBus();
  await collect(bus, 'a', { maxDeliveries: 3, prefetch: 10 });
  expect(bus.warnings).toEqual([expect.stringMatching(/Leave out "prefetch"/)]);
});

it.each([0, 1.5, '3'])('refuses the value %o', async (maxDeliveries) => {
  await expect(collect(await openBus(), 'a', { maxDeliveries })).rejects.toEqual(
    failure('INVALID_OPTION', /maxDeliveries/),
  );
});
