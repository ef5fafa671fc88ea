import assert from 'node:assert/strict';
import { deferred } from '../../core/adapter/index.js';
import { bridge, EventAdmin, relay, type TopicEvent } from '../../index.js';
import { type Cases, dataOf, range } from '../scene.js';

export const bridging: Cases = (test) => {
  test('shows every event once to each of three nodes with identical two-way routes', async (s) => {
    const nodes = await Promise.all(
      ['one', 'two', 'three'].map(async (node) => {
        const [events, seen] = [new EventAdmin(), [] as TopicEvent[]];
        events.subscribe('#', (event) => seen.push(event));
        const routes = [s.name('*')];
        const link = await bridge(events, await s.connect(), { node, outbound: routes, inbound: routes });
        return { node, events, seen, link };
      }),
    );
    for (const [index, { node, events }] of nodes.entries()) {
      events.postEvent(s.name('hello'), { from: node });
      for (const { seen } of nodes) await s.arrived(seen, index + 1);
    }
    // The same on all nodes and at once, so that none can take another's for its own echo.
    for (const { events } of nodes) events.postEvent(s.name('hello'), { from: 'all' });
    for (const { seen } of nodes) await s.arrived(seen, 6);
    await s.roundTrip();
    for (const { node, seen, link } of nodes) {
      assert.deepEqual(seen.map(({ properties }) => properties.from).sort(), [
        'all',
        'all',
        'all',
        'one',
        'three',
        'two',
      ]);
      for (const { origin, properties } of seen.filter(({ properties }) => properties.from !== 'all')) {
        const remote = s.capabilities.headers ? properties.from : s.bus.status().url;
        assert.equal(origin, properties.from === node ? undefined : remote);
      }
      await link.close();
    }
  });

  test('sends plain JSON out, wraps a foreign payload, and lets a response to an event travel', async (s) => {
    const events = new EventAdmin();
    const received = await s.collect(s.name('out/+'));
    events.subscribe('remote/+', ({ properties }) => events.postEvent('local/seen', properties));
    await bridge(events, s.bus, {
      outbound: [{ topics: 'local/+', to: s.name('out/+') }],
      inbound: [{ channels: s.name('in/+'), to: 'remote/+' }],
    });
    await s.bus.publish(s.name('in/meter'), 21.5);
    const [message] = await s.arrived(received, 1);
    assert.deepEqual(
      [message?.channel, new TextDecoder().decode(message?.body)],
      [s.name('out/seen'), '{"data":21.5}'],
    );
  });

  test('acknowledges an inbound message only after the local handlers', async (s) => {
    if (await s.lacks('groups', 'confirms')) return;
    const [events, bus, release] = [new EventAdmin(), await s.connect(), deferred()];
    const seen: unknown[] = [];
    events.subscribe(s.name('a'), ({ properties }) => seen.push(properties) && release.promise);
    await bridge(events, bus, { inbound: [{ channels: s.name('a'), group: s.group }] });
    await s.bus.publish(s.name('a'), { n: 1 });
    await s.arrived(seen, 1);
    s.cut(bus);
    release.resolve();
    await s.mend(bus);
    assert.deepEqual(await s.arrived(seen, 2), [{ n: 1 }, { n: 1 }]);
  });

  test('relays body, headers, key and order, and acknowledges only what the target has confirmed', async (s) => {
    if (await s.lacks('groups', 'confirms')) return;
    const [source, target] = await Promise.all([s.connect(), s.connect()]);
    const received = await s.collect(s.name('to/+'));
    const link = await relay(source, target, [{ channels: s.name('from/+'), to: s.name('to/+'), group: s.group }]);
    s.cut(target);
    await Promise.all(range(150).map((n) => s.bus.publish(s.name('from/a'), n, { key: 'k', headers: { n: `${n}` } })));
    await s.until('the relay holds a window of messages', () => link.status().pending >= 25);
    s.cut(source);
    await Promise.all([s.mend(source), s.mend(target)]);
    assert.deepEqual(
      (await s.arrived(received, 150)).map(({ channel, data, key, headers }) => [channel, data, key, headers.n]),
      range(150).map((n) => [s.name('to/a'), n, 'k', `${n}`]),
    );
  });

  test('relays bytes that are no text, and bodies that it cannot decode, untouched', async (s) => {
    const received = await s.collect(s.name('to'));
    await relay(s.bus, await s.connect(), [{ channels: s.name('from'), to: s.name('to') }]);
    const body = Uint8Array.from(range(256));
    const types = s.capabilities.headers ? ['application/octet-stream', 'application/json', 'text/plain'] : [undefined];
    for (const contentType of types) await s.bus.publish(s.name('from'), body, { contentType, ...s.inOrder });
    assert.deepEqual(
      (await s.arrived(received, types.length)).map((message) => [message.contentType, [...message.body]]),
      types.map((contentType) => [contentType, [...body]]),
    );
  });

  test('does not loop in a ring of relays', async (s) => {
    const places = ['a', 'b', 'c'].map(s.name);
    const received = await s.collect(s.name('+'));
    const ring = places.map((channels, index) => relay(s.bus, s.bus, [{ channels, to: places[(index + 1) % 3] }]));
    const links = await Promise.all(ring);
    await s.bus.publish(s.name('a'), 'once');
    await s.until('the last relay has stopped it', () => links[2]?.status().routes[0]?.skipped === 1);
    assert.deepEqual((await s.arrived(received, 3)).map(({ channel }) => channel).sort(), places);
  });

  test('relays requests with their replies, paced streams included', async (s) => {
    if (await s.lacks('requests')) return;
    const far = await s.connect();
    await far.respond<number>(s.name('far'), async function* ({ data }) {
      yield* range(data);
    });
    await relay(await s.connect(), far, [{ channels: s.name('near'), to: s.name('far') }]);
    assert.equal((await s.bus.request(s.name('near'), 1)).data, 0);
    assert.deepEqual(dataOf(await s.bus.requestMany(s.name('near'), 80, { timeout: s.patience }).toArray()), range(80));
  });
};
