import { relay } from 'patchbus';
import { MessagingError } from 'patchbus/adapter';
import { memory } from 'patchbus/memory';
import { afterEach, beforeEach, expect, it, vi } from 'vitest';
import { SpyAdapter } from '../../../src/conformance/spy-adapter.js';
import { collect, dataOf, openBus } from '../../support/bus.js';

beforeEach(() => void vi.useFakeTimers({ now: 0 }));
afterEach(() => vi.useRealTimers());

/** A memory broker that ends a group's consumer with `TIMEOUT` every 8 s, as the adapter contract describes. */
function impatient() {
  const broker = memory();
  const connect = async (context) => {
    const connection = await broker.connect(context);
    const consume = connection.consume.bind(connection);
    connection.consume = async (spec, receiver) => {
      const consumer = await consume(spec, receiver);
      const takeBack = () => consumer.close().then(() => receiver.lost(new MessagingError('TIMEOUT', 'Overdue.')));
      if (spec.group) setTimeout(takeBack, 8000);
      return consumer;
    };
    return connection;
  };
  return { ...broker, connect };
}

it('keeps the number of attempts, and their delays, through redeliveries', async () => {
  const bus = await openBus(impatient());
  const [dead, times] = [await collect(bus, 'dead'), []];
  const retry = { attempts: 4, delay: 20_000, factor: 1 };
  await bus.subscribe('a', () => Promise.reject(times.push(Date.now())), { group: 'g', retry, deadLetter: 'dead' });
  await bus.publish('a', 1);
  await vi.advanceTimersByTimeAsync(100_000);
  expect(times.map((time) => Math.round(time / 1000))).toEqual([0, 20, 40, 60]);
  expect(dead).toMatchObject([{ headers: { 'dead-letter-attempts': '4' } }]);
});

it('gives up on a message that is refused with nack after it was taken back', async () => {
  const bus = await openBus(impatient());
  const dead = await collect(bus, 'dead');
  const handler = vi.fn(({ nack }) =>
    new Promise((done) => setTimeout(done, 9000)).then(() => nack({ requeue: false })),
  );
  await bus.subscribe('a', handler, { group: 'g', deadLetter: 'dead' });
  await bus.publish('a', 1);
  await vi.advanceTimersByTimeAsync(30_000);
  expect([dataOf(dead), handler.mock.calls.length]).toEqual([[1], 1]);
});

it("uses up none of a relay's attempts while its target is away", async () => {
  const spy = new SpyAdapter(memory());
  const [source, target] = [await openBus(impatient()), await openBus(spy.adapter)];
  const received = await collect(target, 'a');
  await relay(source, target, [{ channels: 'a', group: 'g' }]);
  spy.cut();
  await source.publish('a', 1);
  await vi.advanceTimersByTimeAsync(60_000);
  spy.allowReconnect();
  await vi.advanceTimersByTimeAsync(10_000);
  expect([dataOf(received), source.status().counters.failed]).toEqual([[1], 0]);
});
