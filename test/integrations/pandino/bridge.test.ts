import { memory } from 'patchbus/memory';
import { bridge } from 'patchbus/pandino';
import { describe, expect, it } from 'vitest';
import { BrokerActivator } from '../../../examples/pandino.js';
import { collect, dataOf, failure, openBus, range } from '../../support/bus.js';
import { standIn } from './stand-in.js';

async function setUp(routes, options) {
  const broker = memory();
  const [bus, peer, pandino] = [await openBus(broker), await openBus(broker), standIn(options)];
  const wire = await collect(peer, '#');
  const link = await bridge(pandino.context, bus, routes);
  /** Closing a bus finishes what its subscriptions have waiting. */
  const sent = async () => {
    await link.flush();
    await peer.close();
    return wire.map(({ channel, data }) => [channel, data]);
  };
  return { broker, bus, peer, pandino, link, wire, sent };
}

describe.each([
  ['the rewritten API', { legacy: false }],
  ['the 0.8 API', { legacy: true }],
])('with %s', (_, api) => {
  it('sends posted events in order, and flush waits for those still in the queue of Pandino', async () => {
    const { pandino, link, sent } = await setUp({ outbound: [{ topics: 'orders/*', to: 'shop/*' }] }, api);
    for (const id of range(50)) pandino.post('orders/created', { id });
    await link.flush();
    expect(link.status().routes[0].carried).toBe(50);
    expect(await sent()).toEqual(range(50).map((id) => ['shop/created', { id }]));
  });

  it('echoes nothing, but sends what a handler posts in response with the same properties', async () => {
    const { pandino, peer, sent } = await setUp({ outbound: ['a/*'], inbound: ['a/*'] }, api);
    const heard = pandino.listen('a/ping', (properties) => pandino.post('a/pong', properties));
    const pongs = pandino.listen('a/pong');
    await peer.publish('a/ping', { n: 1 });
    await expect.poll(() => pongs).toHaveLength(1);
    expect(await sent()).toEqual([
      ['a/ping', { n: 1 }],
      ['a/pong', { n: 1 }],
    ]);
    expect([heard, pongs.length, pandino.logged, pandino.inUse]).toEqual([[['a/ping', { n: 1 }]], 1, [], 0]);
  });

  it('sends what is posted just before the bus closes, and then unregisters', async () => {
    const { pandino, bus, wire } = await setUp({ outbound: ['a/*'] }, api);
    pandino.post('a/last', { n: 1 });
    await bus.close();
    await expect.poll(() => [dataOf(wire), pandino.handlers()]).toEqual([[{ n: 1 }], 0]);
    expect(bus.errors).toEqual([]);
  });
});

it('matches patterns and filters as the bus does, so that a/* leaves out a', async () => {
  const { pandino, sent } = await setUp({ outbound: [{ topics: 'a/*', filter: '(n>=2)' }] });
  for (const [topic, n] of [
    ['a', 2],
    ['a/b', 1],
    ['a/b', 2],
  ])
    pandino.post(topic, { n, 'event.topic': topic });
  expect(await sent()).toEqual([['a/b', { n: 2 }]]);
});

it("lets the framework's own events neither out nor in", async () => {
  const { pandino, peer, bus, sent } = await setUp({ outbound: ['#'], inbound: ['#'] });
  const heard = pandino.listen('*');
  pandino.post('pandino/framework/ServiceEvent/REGISTERED', { service: new Map() });
  await expect.poll(() => heard).toHaveLength(1);
  await peer.publish('pandino/framework/BundleEvent/STOPPED', {});
  await peer.publish('last', {});
  await expect.poll(() => heard.slice(1)).toEqual([['last', {}]]);
  expect([(await sent()).length, bus.errors, bus.status().counters.dropped]).toEqual([2, [], 1]);
});

it('does not send out through one bridge what came in through another', async () => {
  const { pandino, sent, link } = await setUp({ outbound: ['a'] });
  const [other, heard] = [await openBus(), pandino.listen('a')];
  await bridge(pandino.context, other, { inbound: ['a'] });
  await other.publish('a', {});
  await expect.poll(() => heard).toHaveLength(1);
  expect([await sent(), link.status().routes[0].skipped]).toEqual([[], 1]);
});

it('reports a topic that is no channel once, and goes on', async () => {
  const { pandino, bus, sent } = await setUp({ outbound: ['#'] });
  for (const topic of ['c++', 'c++', 'fine']) pandino.post(topic);
  expect(await sent()).toEqual([['fine', {}]]);
  expect([bus.errors, pandino.logged]).toEqual([[failure('INVALID_CHANNEL', /"c\+\+"/)], []]);
});

it('gives handlers an event with the methods of Pandino and its origin', async () => {
  const { pandino, peer } = await setUp({ inbound: ['a'] });
  const events = [];
  pandino.listen('a', (_, event) => events.push(event));
  await peer.publish('a', { n: 1 }, { headers: { 'patchbus-origin': 'edge' } });
  await expect.poll(() => events).toHaveLength(1);
  const [{ origin, getProperties, containsProperty, getProperty }] = events;
  expect([origin, getProperties(), containsProperty('n')]).toEqual(['edge', { n: 1 }, true]);
  expect([containsProperty('toString'), getProperty('toString')]).toEqual([false, undefined]);
});

it('posts status events to Pandino, and not to the broker', async () => {
  const { pandino, sent } = await setUp({ outbound: [{ topics: '#', status: 'sent' }] });
  const heard = pandino.listen('sent');
  pandino.post('a', { n: 1 });
  await expect.poll(() => heard).toMatchObject([['sent', { topic: 'a', confirmed: true }]]);
  expect(await sent()).toEqual([['a', { n: 1 }]]);
});

it("makes a dead letter of a group's message while the EventAdmin service is away", async () => {
  const { pandino, peer, bus, wire } = await setUp({ inbound: [{ channels: 'a', group: 'app' }] });
  pandino.admin.unregister();
  await peer.publish('a', { n: 1 });
  await expect.poll(() => wire.map(({ channel }) => channel)).toEqual(['a', 'dead-letter/app']);
  expect(bus.errors[0].message).toMatch(/no EventAdmin service/);
});

it('sends what is queued on close, and leaves no handler behind', async () => {
  const { pandino, link, wire } = await setUp({ outbound: ['a'] });
  pandino.post('a', { n: 1 });
  await Promise.all([link.close(), link.close()]);
  expect([link.status().state, pandino.handlers()]).toEqual(['closed', 0]);
  await expect.poll(() => dataOf(wire)).toEqual([{ n: 1 }]);
});

it('refuses what is no context, a bad route and a framework without EventAdmin, leaving nothing behind', async () => {
  const [bus, pandino] = [await openBus(), standIn()];
  await expect(bridge({}, bus)).rejects.toEqual(failure('INVALID_OPTION', /bundle context/));
  await expect(bridge(pandino.context, bus, { outbound: ['a/*/b'] })).rejects.toEqual(failure('INVALID_CHANNEL'));
  pandino.admin.unregister();
  await expect(bridge(pandino.context, bus)).rejects.toEqual(failure('UNSUPPORTED', /Start its bundle/));
  expect(pandino.handlers()).toBe(0);
});

it('runs the example activator', async () => {
  const [peer, pandino] = [await openBus('memory://pandino-example'), standIn()];
  const [orders, heard] = [await collect(peer, 'orders/*'), pandino.listen('remote/*')];
  const activator = new BrokerActivator('memory://pandino-example');
  await activator.start(pandino.context);
  await peer.publish('devices/door', { open: true });
  await expect.poll(() => heard).toEqual([['remote/devices/door', { open: true }]]);
  pandino.post('orders/created', { id: 7 });
  await activator.stop();
  await expect.poll(() => dataOf(orders)).toEqual([{ id: 7 }]);
});
