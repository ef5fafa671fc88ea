import { inspect } from 'node:util';
import { bridge, EventAdmin, relay } from 'patchbus';
import { serve } from 'patchbus/gateway';
import { acceptRedrives, redrive } from 'patchbus/jobs';
import { memory } from 'patchbus/memory';
import { instrument } from 'patchbus/otel';
import { bridge as bridgePandino } from 'patchbus/pandino';
import { schedule } from 'patchbus/schedule';
import { expose, remote } from 'patchbus/services';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { standIn } from '../integrations/pandino/stand-in.js';
import { collect, dataOf, failure, openBus } from '../support/bus.js';

const METHODS = 'publish subscribe stream declare request requestMany respond use on status close'.split(' ');

/** A decorator as it is written by hand: it forwards the public methods, and knows of nothing else. */
const forwarding = (bus, names = METHODS) =>
  Object.fromEntries(names.map((name) => [name, (...args) => bus[name](...args)]));

/** Wraps the objects that it reaches too, as a reactive store does. */
const deepProxy = (object) =>
  new Proxy(object, {
    get(target, name) {
      const value = target[name];
      return typeof value === 'object' ? deepProxy(value) : value;
    },
  });

const WRAPPERS = {
  'an empty Proxy': (bus) => new Proxy(bus, {}),
  'a Proxy that takes every member for a method': (bus) =>
    new Proxy(
      {},
      {
        get:
          (_, name) =>
          (...args) =>
            bus[name](...args),
      },
    ),
  'a deep Proxy': deepProxy,
  'a spread': (bus) => ({ ...bus }),
  'Object.create': (bus) => Object.create(bus),
  'a decorator of the public methods': forwarding,
  'a decorator that copies status()': (bus) => ({ ...forwarding(bus), status: () => structuredClone(bus.status()) }),
  "a decorator of the prototype's methods": (bus) =>
    forwarding(bus, Object.getOwnPropertyNames(Object.getPrototypeOf(bus))),
  'two wrappers': (bus) => new Proxy(forwarding({ ...bus }), {}),
};

function eventAdmin() {
  const events = new EventAdmin();
  onTestFinished(() => events.close());
  return events;
}

describe.each(Object.entries(WRAPPERS))('a bus behind %s', (_, wrap) => {
  const open = async (broker = memory()) => {
    const inner = await openBus(broker);
    return { inner, bus: wrap(inner), peer: await openBus(broker) };
  };

  it('has every method of its own', async () => {
    const { inner, bus } = await open();
    const states = [];
    bus.on('state', (state) => states.push(state));
    bus.use({ outgoing: (message, next) => Object.assign(message.headers, { seen: 'yes' }) && next() });
    await bus.declare('a', { group: 'g' });
    const stream = await bus.stream('a');
    await bus.publish('a', 1);
    expect(await stream.first()).toMatchObject({ data: 1, headers: { seen: 'yes' } });
    const kept = await collect(bus, 'a', { group: 'g' });
    await expect.poll(() => dataOf(kept)).toEqual([1]);
    await bus.respond('double', ({ data }) => 2 * data);
    expect((await bus.request('double', 2)).data).toBe(4);
    expect(dataOf(await bus.requestMany('double', 3).toArray())).toEqual([6]);
    await bus.close();
    expect([states, bus.status().state, inner.errors]).toEqual([['closing', 'closed'], 'closed', []]);
  });

  it('works with bridge, in both directions', async () => {
    const { bus, peer } = await open();
    const [events, inbound] = [eventAdmin(), []];
    events.subscribe('in', ({ properties }) => inbound.push(properties));
    const outbound = await collect(peer, 'out');
    await bridge(events, bus, { outbound: ['out'], inbound: ['in'] });
    events.postEvent('out', { n: 1 });
    await peer.publish('in', { n: 2 });
    await expect.poll(() => [dataOf(outbound), inbound]).toEqual([[{ n: 1 }], [{ n: 2 }]]);
  });

  it("works with Pandino's bridge", async () => {
    const { bus, peer } = await open();
    const pandino = standIn();
    const outbound = await collect(peer, 'out');
    await bridgePandino(pandino.context, bus, { outbound: ['out'] });
    pandino.post('out', { n: 1 });
    await expect.poll(() => dataOf(outbound)).toEqual([{ n: 1 }]);
  });

  it('works on both sides of relay', async () => {
    const [source, target] = [await open(), await open()];
    await relay(source.bus, target.bus, ['double']);
    await target.peer.respond('double', ({ data }) => 2 * data);
    expect((await source.peer.request('double', 2)).data).toBe(4);
  });

  it('works with serve', async () => {
    const { bus, peer } = await open();
    const gateway = await serve(bus, { port: 0 });
    onTestFinished(() => gateway.close());
    await peer.respond('double', ({ data }) => 2 * data);
    expect((await (await openBus(gateway.url)).request('double', 2)).data).toBe(4);
  });

  it('works with expose and remote', async () => {
    const { bus } = await open();
    await expose(bus, 'calc', { double: (n) => 2 * n });
    expect(await remote(bus, 'calc').double(2)).toBe(4);
  });

  it('works with acceptRedrives and redrive', async () => {
    const { bus } = await open();
    const handler = vi.fn().mockRejectedValueOnce(new Error('down'));
    await bus.subscribe('jobs', handler, { group: 'g', retry: false });
    await acceptRedrives(bus, 'g');
    await bus.publish('jobs', 1);
    await expect.poll(() => bus.status().counters.deadLettered).toBe(1);
    expect(await redrive(bus, 'g', { idle: 40 })).toBe(1);
    await expect.poll(() => dataOf(handler.mock.calls.flat())).toEqual([1, 1]);
  });

  it('works with schedule', async () => {
    const { bus, peer } = await open();
    const ticks = await collect(peer, 'tick');
    const running = await schedule(bus, { every: 10, channel: 'tick', data: 1, runOn: 'one' });
    await expect.poll(() => ticks[0]?.data).toBe(1);
    await bus.close();
    await running.closed;
  });

  it('works with instrument, which knows it for the same bus', async () => {
    const { inner, bus, peer } = await open();
    const propagator = {
      inject: (_, headers) => Object.assign(headers, { trace: 'on' }),
      extract: (context) => context,
      fields: () => [],
    };
    await instrument(bus, { propagator });
    await expect(instrument(inner)).rejects.toEqual(failure('INVALID_OPTION', /instrumented already/));
    const messages = await collect(peer, 'a');
    await bus.publish('a', 1);
    await expect.poll(() => messages[0]?.headers).toEqual({ trace: 'on' });
  });
});

it('runs a bridge on the bus underneath, and a remote call through the decorator', async () => {
  const [inner, events] = [await openBus(), eventAdmin()];
  const calls = [];
  const logged = new Proxy(inner, { get: (bus, name) => calls.push(name) && bus[name] });
  const outbound = await collect(inner, 'out');
  await bridge(events, logged, { outbound: ['out'], inbound: ['in'] });
  events.postEvent('out', { n: 1 });
  await expect.poll(() => dataOf(outbound)).toEqual([{ n: 1 }]);
  await expose(logged, 'calc', { one: () => 1 });
  expect(await remote(logged, 'calc').one()).toBe(1);
  expect(calls.filter((name) => name !== 'status' && name !== 'on')).toEqual(['respond', 'requestMany']);
});

it("disposes of a spread decorator through the decorator's close()", async () => {
  const inner = await openBus();
  const close = vi.fn(inner.close);
  await { ...inner, close }[Symbol.asyncDispose]();
  expect([close.mock.calls.length, inner.status().state]).toEqual([1, 'closed']);
});

it.each([
  ['undefined', undefined],
  ['null', null],
  ['a URL', 'memory://'],
  ['a promise of a bus', Promise.resolve()],
  ['a mock that wraps no bus', Object.fromEntries(METHODS.map((name) => [name, () => {}]))],
])('refuses %s in place of a bus', async (_, value) => {
  await expect(bridge(eventAdmin(), value)).rejects.toEqual(failure('INVALID_OPTION', /Expected a bus/));
  await expect(schedule(value, { every: 10, channel: 'a' })).rejects.toEqual(failure('INVALID_OPTION', /takes a bus/));
});

it('shows no part of its adapter when it is logged', async () => {
  const bus = await openBus({ ...memory(), password: 'hunter2' });
  expect(inspect(bus, { depth: null, showHidden: true })).not.toContain('hunter2');
});
