import { EventAdmin } from 'patchbus';
import { schedule } from 'patchbus/schedule';
import { expect, it, vi } from 'vitest';
import { deferred } from '../../../src/core/async/waiting.js';
import { collect, dataOf, failure, openBus } from '../../support/bus.js';
import { advance, START, useFakeClock } from './clock.js';

useFakeClock();

it('publishes the time, a value, or what a function makes, and closes with the bus', async () => {
  const bus = await openBus();
  const messages = await collect(bus, 'a');
  const running = [];
  for (const data of [undefined, null, async ({ time }) => time - START]) {
    running.push(await schedule(bus, { every: 1000, channel: 'a', data }));
  }
  await advance(1000);
  await bus.close();
  await Promise.all(running.map(({ closed }) => closed));
  expect(dataOf(messages)).toEqual([{ time: '2030-01-01T00:00:01.000Z' }, null, 1000]);
  expect([running[0].next, vi.getTimerCount(), bus.errors]).toEqual([undefined, 0, []]);
  await expect(schedule(bus, { every: 1, channel: 'a' })).rejects.toEqual(failure('CLOSED'));
});

it('sends events, waits for their handlers without overlap, and closes with the EventAdmin', async () => {
  const [events, slow, seen] = [new EventAdmin(), deferred(), []];
  events.subscribe('a', ({ properties }) => seen.push(properties.time.slice(17, 19)) && slow.promise);
  const running = await schedule(events, { every: 1000, channel: 'a', overlap: false });
  await advance(3500);
  slow.resolve();
  await advance(1000);
  await Promise.all([events.close(), running.closed]);
  expect(seen).toEqual(['01', '04']);
});

it('lets runs overlap unless told otherwise, up to a bound', async () => {
  const [bus, slow] = [await openBus(), deferred()];
  const run = vi.fn(() => slow.promise);
  const running = await schedule(bus, { every: 1, run });
  vi.advanceTimersByTime(1001);
  slow.resolve();
  await running.close();
  expect([run.mock.calls.length, bus.errors]).toEqual([1000, [failure('OVERFLOW', /"overlap"/)]]);
});

it('reports a run that fails, and goes on', async () => {
  const bus = await openBus();
  await using _ = await schedule(bus, { every: 1000, name: 'sweep', run: () => JSON.parse('{') });
  await advance(2000);
  expect(bus.errors).toEqual(['01', '02'].map((second) => failure('REJECTED', `"sweep" failed for .*:${second}.000Z`)));
});

it('closes by itself after its last run', async () => {
  const run = vi.fn();
  const running = await schedule(run, { at: new Date() });
  expect(running.next).toEqual(new Date(START));
  await advance(0);
  await running.closed;
  expect([run.mock.calls.length, running.next]).toEqual([1, undefined]);
});

it('lets a run finish and publish while its bus closes, and aborts its signal', async () => {
  const [bus, slow] = [await openBus(), deferred()];
  const data = vi.fn(() => slow.promise);
  await schedule(bus, { every: 1000, channel: 'a', data });
  await advance(1000);
  const closing = bus.close();
  await advance(5000);
  slow.resolve('late');
  await closing;
  expect(data.mock.calls.map(([{ signal }]) => signal.aborted)).toEqual([true]);
  expect([bus.status().counters.published, bus.errors]).toEqual([1, []]);
});

it("gives up on a stuck run at its bus's timeout, and leaves no timer", async () => {
  const bus = await openBus();
  const running = await schedule(bus, { every: 1000, run: () => new Promise(() => {}) });
  await advance(1000);
  await Promise.all([bus.close({ timeout: 50 }), advance(60)]);
  await Promise.all([running.closed, advance(1)]);
  expect([bus.errors, vi.getTimerCount()]).toEqual([[failure('TIMEOUT', /1 run\(s\) unfinished/)], 0]);
});

it('closes on its signal', async () => {
  const [stop, run] = [new AbortController(), vi.fn()];
  const running = await schedule(run, { every: 1000, signal: stop.signal });
  await advance(1000);
  stop.abort();
  await Promise.all([running.closed, advance(5000)]);
  expect(run).toHaveBeenCalledTimes(1);
  await expect(schedule(run, { every: 1000, signal: stop.signal })).rejects.toBe(stop.signal.reason);
});

it('refuses a target that makes no sense', async () => {
  const [bus, events, run] = [await openBus(), new EventAdmin(), () => {}];
  for (const [host, options, code, text] of [
    [bus, {}, 'INVALID_OPTION', /either "channel"/],
    [bus, { channel: 'a', run }, 'INVALID_OPTION', /either "channel"/],
    [bus, { channel: 'a/*' }, 'INVALID_CHANNEL', /wildcards/],
    [bus, { run, runOn: 'one' }, 'INVALID_OPTION', /needs a "name"/],
    [events, { channel: '' }, 'INVALID_CHANNEL', /non-empty/],
    [events, { channel: 'a', runOn: 'one' }, 'UNSUPPORTED', /needs a broker/],
    [run, { channel: 'a' }, 'INVALID_OPTION', /takes no "channel"/],
    [null, { channel: 'a' }, 'INVALID_OPTION', /takes a bus/],
  ]) {
    await expect(schedule(host, { every: 1000, ...options })).rejects.toEqual(failure(code, text));
  }
});

it('counts and reports the ticks that a sleep made it miss', async () => {
  const warn = vi.fn();
  const bus = await openBus(undefined, { logger: { warn, error() {} } });
  await using _ = await schedule(bus, { every: 1000, channel: 'a' });
  vi.setSystemTime(START + 10_000);
  await advance(1000);
  expect(bus.status().counters).toMatchObject({ published: 1, dropped: 10 });
  expect(warn.mock.calls).toEqual([[expect.stringMatching(/"a" missed 10 tick/)]]);
});
