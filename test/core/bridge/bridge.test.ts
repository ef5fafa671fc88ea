import { bridge, EventAdmin } from 'patchbus';
import { memory } from 'patchbus/memory';
import { describe, expect, it, onTestFinished } from 'vitest';
import { SpyAdapter } from '../../../src/conformance/spy-adapter.js';
import { collect, dataOf, failure, openBus, range } from '../../support/bus.js';

async function setUp(options, broker = memory()) {
  const spy = new SpyAdapter(broker);
  const [bus, peer] = [await openBus(spy.adapter, { reconnect: { delay: 1, maxDelay: 5 } }), await openBus(broker)];
  const events = new EventAdmin();
  const eventErrors = [];
  events.on('error', (error) => eventErrors.push(error));
  onTestFinished(() => events.close({ timeout: 100 }));
  const heard = (pattern) => {
    const seen = [];
    events.subscribe(pattern, (event) => seen.push(event));
    return seen;
  };
  return { bus, peer, events, eventErrors, spy, heard, running: await bridge(events, bus, options) };
}

describe('outbound routes', () => {
  it('filter, rename, transform and key events', async () => {
    const { events, peer, running } = await setUp({
      node: 'shop-1',
      outbound: [
        { topics: 'audit/*', filter: '(level>=3)', to: 'shop/audit/*' },
        { topics: ['users/+/#'], to: 'people/+/log/#', key: ({ properties }) => properties.id, headers: { a: 'b' } },
        {
          topics: 'temp',
          to: (topic, { properties }) => `${topic}/${properties.room}`,
          transform: (e) => e.properties.c,
        },
      ],
    });
    const received = await collect(peer, '#');
    events.postEvent('audit/a/b', { level: 1 });
    events.postEvent('audit/a/b', { level: 3 });
    events.postEvent('users/ann', { id: 'u1' });
    events.postEvent('users/ann/in/out', { id: 'u1' });
    events.postEvent('temp', { room: 'hall', c: 21 });
    events.postEvent('temp', { room: 'attic' });
    events.postEvent('unrouted');
    await running.flush();
    await expect
      .poll(() => received.map(({ channel, data, key }) => [channel, data, key]))
      .toEqual([
        ['shop/audit/a/b', { level: 3 }, undefined],
        ['people/ann/log', { id: 'u1' }, 'u1'],
        ['people/ann/log/in/out', { id: 'u1' }, 'u1'],
        ['temp/hall', 21, undefined],
      ]);
    expect(received[1].headers).toEqual({ a: 'b', 'patchbus-origin': 'shop-1' });
    expect(running.status()).toEqual({
      state: 'open',
      node: 'shop-1',
      pending: 0,
      routes: [
        { direction: 'outbound', pattern: 'audit/*', carried: 1, skipped: 1, failed: 0 },
        { direction: 'outbound', pattern: 'users/+/#', carried: 2, skipped: 0, failed: 0 },
        { direction: 'outbound', pattern: 'temp', carried: 1, skipped: 1, failed: 0 },
      ],
    });
  });

  it('keep the order of posting across routes, and send an event once where routes overlap', async () => {
    const { events, peer, running } = await setUp({ outbound: ['a', 'b', '#'] });
    const received = await collect(peer, '#');
    for (const n of range(3000)) events.postEvent(n % 3 ? 'a' : 'b', { n });
    await running.flush();
    await expect.poll(() => received.map(({ data }) => data.n)).toEqual(range(3000));
  });

  it('report an event that cannot be encoded or named, and block nothing', async () => {
    const picky = { ...memory(), checkName: (name) => (name.includes(' ') ? 'it has a space' : undefined) };
    const { events, bus, peer, running } = await setUp({ outbound: ['#'] }, picky);
    const received = await collect(peer, '#');
    events.postEvent('a', { n: Number.NaN });
    events.postEvent('a b', { n: 2 });
    events.postEvent('a', { n: 3 });
    await running.flush();
    await expect.poll(() => dataOf(received)).toEqual([{ n: 3 }]);
    expect(bus.errors.map(({ code }) => code).sort()).toEqual(['ENCODE', 'INVALID_CHANNEL']);
  });

  it('post a status event for each event, which itself stays local', async () => {
    const { events, peer, running, heard } = await setUp({ outbound: [{ topics: '#', status: 'sent' }] });
    const [statuses, received] = [heard('sent'), await collect(peer, '#')];
    await events.sendEvent('good', { n: 1 });
    await events.sendEvent('bad', { n: new Map() });
    await events.flush();
    await running.flush();
    expect(statuses.map(({ properties }) => properties)).toEqual([
      { topic: 'good', channel: 'good', properties: { n: 1 }, confirmed: true },
      {
        topic: 'bad',
        channel: 'bad',
        properties: { n: new Map() },
        confirmed: false,
        code: 'ENCODE',
        reason: expect.stringContaining('Map'),
      },
    ]);
    await expect.poll(() => received.map(({ channel }) => channel)).toEqual(['good']);
  });

  it('hold events through an outage, and reject flush() for those that did not arrive', async () => {
    const { events, peer, running, spy } = await setUp({ outbound: ['patient', { topics: 'hasty', timeout: 5 }] });
    const received = await collect(peer, '#');
    spy.cut();
    events.postEvent('patient');
    events.postEvent('hasty');
    const flushes = [running.flush(), running.flush()].map((flush) => flush.catch((error) => error));
    await expect.poll(() => running.status().routes[1].failed).toBe(1);
    spy.allowReconnect();
    expect(await Promise.all(flushes)).toEqual(range(2).map(() => failure('TIMEOUT', /1 event\(s\) did not reach/)));
    await running.flush();
    await expect.poll(() => received.map(({ channel }) => channel)).toEqual(['patient']);
  });

  it('drop the oldest past maxPending, and say so', async () => {
    const { events, eventErrors, peer, running, heard } = await setUp({
      outbound: [{ topics: 'a', status: 'sent' }],
      maxPending: 10,
    });
    const [received, statuses] = [await collect(peer, 'a'), heard('sent')];
    for (const n of range(15)) events.postEvent('a', { n });
    await expect(running.flush()).rejects.toEqual(failure('OVERFLOW', /5 event/));
    await expect.poll(() => received.map(({ data }) => data.n)).toEqual(range(15).slice(5));
    expect(statuses.filter(({ properties }) => properties.code === 'OVERFLOW')).toHaveLength(5);
    expect(eventErrors).toEqual([failure('OVERFLOW')]);
  });

  it('let flush() resolve while posting goes on', async () => {
    const { events, running } = await setUp({ outbound: [{ topics: 'a', status: 'sent' }] });
    const pump = events.subscribe('sent', () => events.postEvent('a'));
    for (const _ of range(50)) events.postEvent('a');
    await running.flush();
    expect(running.status().routes[0].carried).toBeGreaterThanOrEqual(50);
    pump.close();
  });
});

describe('inbound routes', () => {
  it('filter, rename and transform messages, and wrap what is no object', async () => {
    const { peer, heard } = await setUp({
      inbound: [
        { channels: 'devices/+', to: 'remote/+', filter: '(!(ignore=*))' },
        {
          channels: 'raw',
          to: (_, { message }) => `raw/${message.key}`,
          transform: ({ properties }) => properties.keep,
        },
      ],
    });
    const [remote, raw] = [heard('remote/*'), heard('raw/*')];
    const payloads = [{ ignore: 1 }, { t: 1 }, 'text', [1], null, Uint8Array.of(255)];
    for (const payload of payloads) await peer.publish('devices/d1', payload);
    for (const payload of [{}, { keep: { it: true } }]) await peer.publish('raw', payload, { key: 'k' });
    await expect.poll(() => raw).toMatchObject([{ topic: 'raw/k', properties: { it: true } }]);
    await expect
      .poll(() => remote.map(({ properties }) => properties))
      .toEqual([{ t: 1 }, ...payloads.slice(2).map((data) => ({ data }))]);
    expect(remote[0]).toMatchObject({ topic: 'remote/d1', origin: 'memory://' });
  });

  it('make one event of a message that two plain routes match', async () => {
    const { peer, heard, running } = await setUp({ inbound: ['a/+', 'a/#', { channels: 'a/b', to: 'other' }] });
    const seen = heard('#');
    await peer.publish('a/b', {});
    await expect
      .poll(() => running.status().routes.map(({ carried, skipped }) => [carried, skipped]))
      .toEqual([
        [1, 0],
        [0, 1],
        [1, 0],
      ]);
    expect(seen.map(({ topic }) => topic).sort()).toEqual(['a/b', 'other']);
  });

  it('lose nothing when the older of two overlapping routes is removed', async () => {
    const { peer, events, running } = await setUp({});
    const older = await running.add({ inbound: ['d/a'] });
    await running.add({ inbound: ['d/*'] });
    const seen = new Set();
    events.subscribe('d/a', ({ properties }) => seen.add(properties.n) && new Promise((done) => setTimeout(done)));
    await Promise.all(range(50).map((n) => peer.publish('d/a', { n })));
    await older.close();
    await expect.poll(() => seen.size).toBe(50);
  });

  it('report a transform that is async, and deliver nothing of it', async () => {
    const { bus, peer, heard } = await setUp({ inbound: [{ channels: 'a', transform: () => Promise.reject(1) }] });
    const seen = heard('a');
    await peer.publish('a', {});
    await expect.poll(() => [bus.errors, seen]).toEqual([[failure('REJECTED', /"transform".*not a promise/)], []]);
  });

  it('let remote data neither pass for local nor pollute a prototype', async () => {
    const { peer, events, heard } = await setUp({ inbound: ['a'], outbound: ['a'] });
    const [seen, local, onBroker] = [heard('a'), [], await collect(peer, 'a')];
    events.subscribe('a', (event) => local.push(event), { origin: 'local' });
    const body = '{"origin":null,"__proto__":{"polluted":1},"constructor":{"prototype":{"polluted":1}}}';
    const headers = JSON.parse('{"patchbus-origin":"","__proto__":"x"}');
    await peer.publish('a', new TextEncoder().encode(body), { contentType: 'application/json', headers });
    await expect.poll(() => seen).toHaveLength(1);
    expect([seen[0].origin, seen[0].properties.polluted, {}.polluted]).toEqual(['memory://', undefined, undefined]);
    await expect.poll(() => [local.length, onBroker.length]).toEqual([0, 1]);
  });

  it("dead-letter a group's message whose handler failed, without repeating it to the others", async () => {
    const { peer, events, heard } = await setUp({ inbound: [{ channels: 'a', group: 'shop' }] });
    const [seen, dead] = [heard('a'), await collect(peer, 'dead-letter/shop')];
    events.subscribe('a', () => Promise.reject(new Error('disk full')));
    await peer.publish('a', { n: 1 });
    await expect
      .poll(() => dead)
      .toMatchObject([{ data: { n: 1 }, headers: { 'dead-letter-reason': expect.stringContaining('disk full') } }]);
    expect(seen).toHaveLength(1);
  });

  it('report a payload that cannot be decoded, and go on', async () => {
    const { bus, peer, heard } = await setUp({ inbound: ['a'] });
    const seen = heard('a');
    await peer.publish('a', Uint8Array.of(0x7b), { contentType: 'application/json' });
    await peer.publish('a', { n: 2 });
    await expect.poll(() => seen).toMatchObject([{ properties: { n: 2 } }]);
    expect(bus.errors).toEqual([failure('DECODE')]);
  });

  it("leave a group's messages with the broker when the EventAdmin closes", async () => {
    const { peer, events, running, heard } = await setUp({ inbound: [{ channels: 'a', group: 'shop' }] });
    const seen = heard('a');
    events.subscribe('a', () => void events.close());
    await Promise.all(range(20).map((n) => peer.publish('a', { n })));
    await expect.poll(() => running.status()).toMatchObject({ state: 'closed', routes: [] });
    const rest = await collect(peer, 'a', { group: 'shop' });
    await expect
      .poll(() => [...seen.map(({ properties }) => properties.n), ...rest.map(({ data }) => data.n)])
      .toEqual(range(20));
  });
});

describe('a bridge', () => {
  it('takes and drops routes while running, all of a batch or none', async () => {
    const { events, peer, running, bus } = await setUp({});
    const received = await collect(peer, '#');
    const added = await running.add({ outbound: ['a'], inbound: ['b'] });
    events.postEvent('a', { n: 1 });
    await added.close();
    events.postEvent('a', { n: 2 });
    const refused = running.add({ outbound: ['a'], inbound: ['b', { channels: 'c', exclusive: true }] });
    await expect(refused).rejects.toEqual(failure('INVALID_OPTION'));
    events.postEvent('a', { n: 3 });
    await running.flush();
    expect([dataOf(received), running.status().routes, bus.status().subscriptions]).toEqual([[{ n: 1 }], [], []]);
  });

  it('does not echo between two bridges of one EventAdmin, nor mistake a namesake for itself', async () => {
    const broker = memory();
    const one = await setUp({ node: 'twin', outbound: ['a'] }, broker);
    const two = await setUp({ node: 'twin', inbound: ['a'], outbound: ['a'] }, broker);
    const second = await bridge(one.events, one.peer, { inbound: ['a'] });
    const [here, there] = [one.heard('a'), two.heard('a')];
    one.events.postEvent('a');
    await expect.poll(() => [second.status().routes[0].skipped, there.length]).toEqual([1, 1]);
    expect(here).toHaveLength(1);
  });

  it.each(['running', 'bus', 'events'])('sends what was posted when %s closes, and closes with it', async (which) => {
    const parts = await setUp({ outbound: ['a'] });
    const received = await collect(parts.peer, 'a');
    for (const n of range(2500)) parts.events.postEvent('a', { n });
    await parts[which].close();
    await expect.poll(() => [received.length, parts.running.status().state]).toEqual([2500, 'closed']);
    await expect(parts.running.add({ outbound: ['b'] })).rejects.toEqual(failure('CLOSED'));
    expect([parts.bus.errors, parts.eventErrors]).toEqual([[], []]);
  });

  it.each([
    [{ outbond: [] }, 'INVALID_OPTION', /"outbound"/],
    [{ outbound: 'a' }, 'INVALID_OPTION', /array/],
    [{ outbound: [{ topic: 'a' }] }, 'INVALID_OPTION', /"topics"/],
    [{ outbound: [null] }, 'INVALID_OPTION', /object/],
    [{ outbound: [{ topics: 'a/+', to: 'b/*' }] }, 'INVALID_OPTION', /repeat the wildcards/],
    [{ outbound: [{ topics: 'a', cloudEvents: {} }] }, 'INVALID_OPTION', /"mode"/],
    [{ outbound: ['a/*/b'] }, 'INVALID_CHANNEL', /"\+"/],
    [{ inbound: [{ to: 'a' }] }, 'INVALID_OPTION', /"channels"/],
    [{ inbound: [{ channels: 'a', filter: '(a' }] }, 'INVALID_FILTER', /position/],
  ])('refuses %j', async (options, code, text) => {
    await expect(bridge(new EventAdmin(), await openBus(), options)).rejects.toEqual(failure(code, text));
  });

  it('refuses its arguments in the wrong order', async () => {
    await expect(bridge(await openBus(), new EventAdmin())).rejects.toEqual(failure('INVALID_OPTION', /EventAdmin/));
  });
});
