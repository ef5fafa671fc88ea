import assert from 'node:assert/strict';
import { deferred } from '../../core/adapter/index.js';
import { bridge, EventAdmin, relay, type TopicEvent } from '../../index.js';
import type { Cases } from '../declare.js';
import { dataOf, NO_TIMEOUT, range } from '../test-context.js';

export const bridging: Cases = (test) => {
  test('shows every event once to each of three nodes with identical two-way routes', async (t) => {
    const nodes = await Promise.all(
      ['one', 'two', 'three'].map(async (node) => {
        const [events, seen] = [new EventAdmin(), [] as TopicEvent[]];
        events.subscribe('#', (event) => seen.push(event));
        const routes = [t.name('*')];
        const running = await bridge(events, await t.connect(), { node, outbound: routes, inbound: routes });
        return { node, events, seen, running };
      }),
    );
    for (const [index, { node, events }] of nodes.entries()) {
      events.postEvent(t.name('hello'), { from: node });
      for (const { seen } of nodes) await t.arrived(seen, index + 1);
    }
    // Identical events from all nodes at once: a node must not drop another's event as the echo of its own.
    for (const { events } of nodes) events.postEvent(t.name('hello'), { from: 'all' });
    for (const { seen } of nodes) await t.arrived(seen, 6);
    await t.roundTrip();
    for (const { node, seen, running } of nodes) {
      assert.deepEqual(seen.map(({ properties }) => properties.from).sort(), [
        'all',
        'all',
        'all',
        'one',
        'three',
        'two',
      ]);
      for (const { origin, properties } of seen.filter(({ properties }) => properties.from !== 'all')) {
        const remote = t.capabilities.headers ? properties.from : t.bus.status().url;
        assert.equal(origin, properties.from === node ? undefined : remote);
      }
      await running.close();
    }
  });

  test('bridges a bus that is wrapped in a Proxy', async (t) => {
    const events = new EventAdmin();
    const received = await t.collect(t.name('out'));
    events.subscribe(t.name('in'), ({ properties }) => events.postEvent(t.name('out'), properties));
    const wrapped = new Proxy(t.bus, {});
    await bridge(events, wrapped, { outbound: [t.name('out')], inbound: [t.name('in')] });
    await wrapped.publish(t.name('in'), { n: 1 });
    assert.deepEqual(dataOf(await t.arrived(received, 1)), [{ n: 1 }]);
  });

  test('sends plain JSON out, wraps a payload that is not an object, and forwards an event posted by a handler', async (t) => {
    const events = new EventAdmin();
    const received = await t.collect(t.name('out/+'));
    events.subscribe('remote/+', ({ properties }) => events.postEvent('local/seen', properties));
    await bridge(events, t.bus, {
      outbound: [{ topics: 'local/+', to: t.name('out/+') }],
      inbound: [{ channels: t.name('in/+'), to: 'remote/+' }],
    });
    await t.bus.publish(t.name('in/meter'), 21.5);
    const [message] = await t.arrived(received, 1);
    assert.deepEqual(
      [message?.channel, new TextDecoder().decode(message?.body)],
      [t.name('out/seen'), '{"data":21.5}'],
    );
  });

  test('acknowledges an inbound message only after the local handlers', {
    needs: ['groups', 'confirms'],
  }, async (t) => {
    const [events, bus, release] = [new EventAdmin(), await t.connect(), deferred()];
    const seen: unknown[] = [];
    events.subscribe(t.name('a'), ({ properties }) => seen.push(properties) && release.promise);
    await bridge(events, bus, { inbound: [{ channels: t.name('a'), group: t.group }] });
    await t.bus.publish(t.name('a'), { n: 1 });
    await t.arrived(seen, 1);
    t.cut(bus);
    release.resolve();
    await t.reconnect(bus);
    assert.deepEqual(await t.arrived(seen, 2), [{ n: 1 }, { n: 1 }]);
  });

  test('relays body, headers, key and order, and acknowledges only what the target has confirmed', {
    needs: ['groups', 'confirms'],
  }, async (t) => {
    const [source, target] = await Promise.all([t.connect(), t.connect()]);
    const received = await t.collect(t.name('to/+'));
    const running = await relay(source, target, [{ channels: t.name('from/+'), to: t.name('to/+'), group: t.group }]);
    t.cut(target);
    const publish = (n: number) =>
      t.bus.publish(t.name('from/a'), n, { key: 'k', headers: { n: `${n}` }, ...NO_TIMEOUT });
    await t.wait('the publishes are confirmed', Promise.all(range(150).map(publish)));
    await t.until('the relay holds a window of messages', () => running.status().pending >= 25);
    t.cut(source);
    await Promise.all([t.reconnect(source), t.reconnect(target)]);
    assert.deepEqual(
      (await t.arrived(received, 150)).map(({ channel, data, key, headers }) => [channel, data, key, headers.n]),
      range(150).map((n) => [t.name('to/a'), n, 'k', `${n}`]),
    );
  });

  test('relays bytes that are not text, and bodies that it cannot decode, untouched', async (t) => {
    const received = await t.collect(t.name('to'));
    await relay(t.bus, await t.connect(), [{ channels: t.name('from'), to: t.name('to') }]);
    const body = Uint8Array.from(range(256));
    const types = t.capabilities.headers ? ['application/octet-stream', 'application/json', 'text/plain'] : [undefined];
    for (const contentType of types) await t.bus.publish(t.name('from'), body, { contentType, ...t.inOrder });
    assert.deepEqual(
      (await t.arrived(received, types.length)).map((message) => [message.contentType, [...message.body]]),
      types.map((contentType) => [contentType, [...body]]),
    );
  });

  test('does not loop in a ring of relays', async (t) => {
    const names = ['a', 'b', 'c'].map(t.name);
    const received = await t.collect(t.name('+'));
    const ring = names.map((channels, index) => relay(t.bus, t.bus, [{ channels, to: names[(index + 1) % 3] }]));
    const relays = await Promise.all(ring);
    await t.bus.publish(t.name('a'), 'once');
    await t.until('the last relay has stopped it', () => relays[2]?.status().routes[0]?.skipped === 1);
    assert.deepEqual((await t.arrived(received, 3)).map(({ channel }) => channel).sort(), names);
  });

  test('relays requests with their replies, paced streams included', { needs: ['requests'] }, async (t) => {
    const far = await t.connect();
    await far.respond<number>(t.name('far'), async function* ({ data }) {
      yield* range(data);
    });
    await relay(await t.connect(), far, [{ channels: t.name('near'), to: t.name('far') }]);
    assert.equal(await t.request(t.name('near'), 1), 0);
    const replies = t.bus.requestMany(t.name('near'), 80, NO_TIMEOUT).toArray();
    assert.deepEqual(dataOf(await t.wait('the replies have ended', replies)), range(80));
  });
};
