import { deferred } from 'patchbus/adapter';
import { mqtt } from 'patchbus/mqtt';
import { afterAll, describe, expect, it } from 'vitest';
import { collect, dataOf, failure, openBus, range } from '../../support/bus.js';
import { startMosquitto } from '../../support/harness/index.js';
import { startScript } from '../../support/processes.js';
import { unique, watchedProxy } from './fixture.js';

const broker = await startMosquitto({ own: true });
afterAll(() => broker?.dispose());

const QUICK = { reconnect: { delay: 10, maxDelay: 50 } };

describe.skipIf(!broker)('MQTT flow control', () => {
  it.each([
    [1, 'puback'],
    [2, 'pubrec'],
  ])('at QoS %i sends %s only after the handler has finished', async (qos, cmd) => {
    const [proxy, name, release] = [await watchedProxy(broker), unique(), deferred()];
    const [bus, peer] = [await openBus(mqtt({ url: proxy.url, qos })), await openBus(mqtt({ url: broker.url, qos }))];
    const started = [];
    await bus.subscribe(name, ({ native }) => started.push(native.qos) && release.promise);
    await peer.publish(name, 1);
    await expect.poll(() => started).toEqual([qos]);
    await bus.publish(unique(), 'a round trip');
    expect(proxy.sent(cmd)).toEqual([]);
    release.resolve();
    await expect.poll(() => proxy.sent(cmd)).toHaveLength(1);
  });

  it("acknowledges a group's messages in the order of arrival", async () => {
    const [proxy, name] = [await watchedProxy(broker), unique()];
    const bus = await openBus(proxy.url);
    const held = await collect(bus, name, { group: 'g', ack: 'manual' });
    await Promise.all(range(5).map((n) => bus.publish(name, n)));
    await expect.poll(() => held).toHaveLength(5);
    for (const message of held.toReversed()) message.ack();
    await expect
      .poll(() => proxy.sent('puback').map(({ messageId }) => messageId))
      .toEqual(held.map(({ native }) => native.messageId));
  });

  it.each([1, 2])("keeps to the broker's Receive Maximum at QoS %i", async (qos) => {
    const proxy = await watchedProxy(broker);
    const bus = await openBus(mqtt({ url: proxy.url, qos }));
    await Promise.all(range(500).map((n) => bus.publish(unique(), n)));
    let [open, most] = [0, 0];
    for (const { cmd } of proxy.packets) {
      if (cmd === 'publish') most = Math.max(most, ++open);
      if (cmd === (qos === 1 ? 'puback' : 'pubcomp')) open--;
    }
    expect(most).toBe(proxy.packets.find(({ cmd }) => cmd === 'connack').properties.receiveMaximum);
  });

  it.each([
    ['held by Receive Maximum', {}],
    ['that stops reading a QoS 0 flood', { delivery: 'at-most-once' }],
  ])('keeps alive and answers beside a slow handler %s', async (_, options) => {
    const [proxy, name, release] = [await watchedProxy(broker), unique(), deferred()];
    const [bus, peer] = [await openBus(mqtt({ url: proxy.url, keepAlive: 2000 })), await openBus(broker.url)];
    const received = [];
    await bus.subscribe(name, ({ data }) => received.push(data) && release.promise, { prefetch: 3, ...options });
    const subscriber = proxy.sent('subscribe')[0].connection;
    await bus.respond(`${name}-echo`, ({ data }) => data);
    await Promise.all(range(200).map((n) => peer.publish(name, n)));

    // Three seconds of silence would end the connection, from either side.
    const pings = () => proxy.sent('pingreq').filter(({ connection }) => connection === subscriber).length;
    await expect.poll(pings).toBeGreaterThanOrEqual(options.delivery ? 5 : 2);
    expect((await bus.request(`${name}-echo`, 'here')).data).toBe('here');
    expect(bus.status().subscriptions[0]).toMatchObject({ running: 1, waiting: 2 });
    release.resolve();
    await expect.poll(() => received).toEqual(range(200));
    expect(bus.errors).toEqual([]);
  });

  it.each(['5', '3.1.1'])(
    'shares connections past maxConnections, with one copy each (version %s)',
    async (version) => {
      const [proxy, name] = [await watchedProxy(broker, version === '5' ? 5 : 4), unique()];
      const bus = await openBus(mqtt({ url: proxy.url, version, maxConnections: 2 }));
      const patterns = [...range(40).map((n) => `${name}/${n}`), `${name}/+`, `${name}/#`];
      const received = await Promise.all(patterns.map((pattern) => collect(bus, pattern)));
      const passing = await bus.subscribe(`${name}-other`, () => {});
      await passing.close();
      await Promise.all(range(40).map((n) => bus.publish(`${name}/${n}`, n)));
      // One that publishes, two that are shared, and one for each wildcard that overlaps them.
      expect(proxy.connections).toBe(5);
      await bus.close();
      expect(received.map(dataOf)).toEqual([...range(40).map((n) => [n]), range(40), range(40)]);
    },
  );

  it('loses nothing of a group when the socket is cut under load', async () => {
    const [proxy, name] = [await watchedProxy(broker), unique()];
    const bus = await openBus(proxy.url, QUICK);
    const handled = new Set();
    const cuts = new Set([300, 900, 1500]);
    await bus.subscribe(name, ({ data }) => handled.add(data) && cuts.delete(data) && proxy.cut(), { group: 'g' });
    await Promise.all(range(2000).map((n) => bus.publish(name, n)));
    await expect.poll(() => [...handled]).toEqual(range(2000));
    expect(cuts.size).toBe(0);
  });

  it('notices a connection that has silently stalled', async () => {
    const [proxy, name] = [await watchedProxy(broker), unique()];
    const bus = await openBus(mqtt({ url: proxy.url, keepAlive: 1000 }), QUICK);
    proxy.stall({ onlyOpen: true });
    await bus.publish(name, 1);
    expect(bus.errors[0]).toEqual(failure('CONNECTION', /Keepalive timeout/));
  });

  it('closes a stalled connection, and rejects what was unconfirmed', async () => {
    const proxy = await watchedProxy(broker);
    const bus = await openBus(proxy.url);
    await collect(bus, unique());
    proxy.stall();
    const published = bus.publish(unique(), 1).catch((error) => error);
    await bus.close({ timeout: 10 });
    expect([await published, bus.status().state]).toEqual([failure('CLOSED'), 'closed']);
  });

  it('redelivers to the same clientId what a killed process was handling', async () => {
    const name = unique();
    const worker = startScript('test/adapters/mqtt/stuck-worker.ts', broker.url, name);
    await expect.poll(() => worker.stdout).toBe('ready\n');
    const peer = await openBus(broker.url);
    await Promise.all(range(10).map((n) => peer.publish(name, n)));
    await expect.poll(() => worker.stdout).toBe('ready\n0\n');
    worker.child.kill('SIGKILL');
    await worker.exited;
    const received = await collect(await openBus(broker.url, { clientId: name }), name, { group: 'g' });
    await expect.poll(() => dataOf(received)).toEqual(range(10));
    expect(received[0].attempt).toBe(2);
  });

  it('reports a session that the broker has forgotten', async () => {
    const [proxy, name] = [await watchedProxy(broker), unique()];
    const bus = await openBus(proxy.url, QUICK);
    await collect(bus, name, { group: 'g' });
    const { clientId } = proxy.sent('connect').at(-1);
    proxy.refuse();
    proxy.cut();
    await (await openBus(broker.url, { clientId })).close();
    proxy.refuse(false);
    await expect.poll(() => bus.errors).toContainEqual(failure('CONNECTION', /forgot the group "g"/));
  });

  it('says that a group without a stable clientId loses what a member leaves unhandled', async () => {
    const [bus, name] = [await openBus(broker.url), unique()];
    const held = await collect(bus, name, { group: 'g', ack: 'manual' });
    await bus.publish(name, 1);
    await expect.poll(() => held).toHaveLength(1);
    await bus.close();
    expect([bus.errors, bus.status().counters.dropped]).toEqual([[failure('CLOSED', /stable "clientId"/)], 1]);
    await expect((await openBus(broker.url)).declare(name, { group: 'g' })).rejects.toEqual(
      failure('UNSUPPORTED', /clientId/),
    );
  });
});
