import { createHash } from 'node:crypto';
import mqttjs from 'mqtt';
import { mqtt } from 'patchbus/mqtt';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import { collect, dataOf, failure, openBus, range } from '../../support/bus.js';
import { startMosquitto } from '../../support/harness/index.js';
import { openConnection, thirdPartyClient, unique, watchedProxy } from './fixture.js';

const broker = await startMosquitto();
afterAll(() => broker?.dispose());

/** A bus whose `warnings` gathers what it logs. */
async function loggingBus(target, options) {
  const warnings = [];
  const logger = { warn: (text) => warnings.push(text), error() {} };
  return Object.assign(await openBus(target, { logger, reconnect: { delay: 10 }, ...options }), { warnings });
}

const counted = (bus) => {
  const { dropped, replayed, altered } = bus.status().counters;
  return { dropped, replayed, altered };
};
const NOTHING = { dropped: 0, replayed: 0, altered: 0 };

describe.skipIf(!broker)('what MQTT reports', () => {
  it('warns once for each group without a stable clientId, however many members and reconnections', async () => {
    const [proxy, name] = [await watchedProxy(broker), unique()];
    const bus = await loggingBus(proxy.url);
    for (const group of ['a', 'a', 'b']) await collect(bus, name, { group });
    proxy.cut();
    await expect.poll(() => proxy.packets.filter(({ cmd }) => cmd === 'suback')).toHaveLength(6);
    await bus.close();
    expect(bus.warnings.filter((text) => text.includes('stable "clientId"'))).toEqual([
      expect.stringMatching(/^The group "a".*'at-most-once'\.$/),
      expect.stringMatching(/^The group "b".*'at-most-once'\.$/),
    ]);
  });

  it('does not warn with a clientId, nor about responders or at-most-once groups', async () => {
    const name = unique();
    const [stable, random] = [await loggingBus(broker.url, { clientId: name }), await loggingBus(broker.url)];
    await collect(stable, name, { group: 'g' });
    await collect(random, name, { group: 'g', delivery: 'at-most-once' });
    await random.respond(name, () => 1);
    expect([stable.warnings, random.warnings]).toEqual([[], []]);
  });

  it('counts a retained message as replayed only when a restored subscription gets it', async () => {
    const [proxy, name, peer] = [await watchedProxy(broker), unique(), await thirdPartyClient(broker.url)];
    await peer.publishAsync(name, 'on', { qos: 1, retain: true });
    const bus = await loggingBus(proxy.url);
    const received = await collect(bus, name);
    await expect.poll(() => dataOf(received)).toEqual(['on']);
    expect(counted(bus)).toEqual(NOTHING);
    proxy.cut();
    await expect.poll(() => dataOf(received)).toEqual(['on', 'on']);
    expect(counted(bus)).toEqual({ ...NOTHING, replayed: 1 });
    expect(bus.warnings).toContainEqual(expect.stringMatching(/retained message.*"dedupe"/));
  });

  it('counts messages that match no subscription, and goes on past them', async () => {
    const name = unique();
    const digest = createHash('sha256').update(`$share/g/${name}`).digest('hex').slice(0, 12);
    const session = { clientId: `${name}-${digest}`, clean: false, properties: { sessionExpiryInterval: 60 } };
    const earlier = await mqttjs.connectAsync(broker.url, { protocolVersion: 5, ...session });
    await earlier.subscribeAsync(`${name}-other`, { qos: 1 });
    await earlier.endAsync();

    const bus = await loggingBus(broker.url, { clientId: name });
    const received = await collect(bus, name, { group: 'g', prefetch: 2 });
    for (const n of range(5)) await bus.publish(`${name}-other`, n);
    await bus.publish(name, 'mine');
    await expect.poll(() => dataOf(received)).toEqual(['mine']);
    expect([counted(bus).dropped, bus.errors]).toEqual([5, [failure('REJECTED', /-other" was dropped/)]]);
  });

  it('says nothing about what the broker still sends to a subscription that has left a shared connection', async () => {
    const [name, peer] = [unique(), await thirdPartyClient(broker.url)];
    const { consume, reports } = await openConnection(mqtt({ url: broker.url, maxConnections: 1 }));
    const [leaving, staying] = [await consume(`${name}/a`, { prefetch: 2 }), await consume(name, { prefetch: 2 })];
    await Promise.all(range(200).map(() => peer.publishAsync(`${name}/a`, '', { qos: 1 })));
    await leaving.consumer.stop(false);
    await leaving.consumer.close();
    await peer.publishAsync(name, '', { qos: 1 });
    await expect.poll(() => staying.deliveries).toHaveLength(1);
    expect(reports).toEqual([]);
  });

  it('counts the messages beyond prefetch that are lost with a connection', async () => {
    const [proxy, name, peer] = [await watchedProxy(broker), unique(), await thirdPartyClient(broker.url)];
    const { consume, reports } = await openConnection(mqtt({ url: proxy.url, keepAlive: 1000 }));
    await consume(name, { prefetch: 1 });
    for (const n of range(2)) await peer.publishAsync(name, String(n), { qos: 0 });
    // A full subscription pings as it stops reading.
    const subscriber = proxy.sent('subscribe')[0].connection;
    await expect.poll(() => proxy.sent('pingreq').map(({ connection }) => connection)).toContain(subscriber);
    proxy.cut();
    await expect.poll(() => reports).toMatchObject([{ dropped: 1, text: expect.stringContaining('"group"') }]);
  });

  it('warns when the broker allows a lower QoS than was asked for', async () => {
    const limited = await startMosquitto({ config: ['max_qos 1'] });
    onTestFinished(() => limited.dispose());
    const [asked, old, content] = await Promise.all(
      ['qos=2', 'qos=2&version=3.1.1', 'qos=1'].map((query) => loggingBus(`${limited.url}?${query}`)),
    );
    for (const bus of [asked, old, content]) await collect(bus, 'a');
    const warning = expect.stringMatching(/allows QoS 1 and not 2.*"qos"/);
    expect([asked.warnings, old.warnings, content.warnings]).toEqual([[warning], [warning], []]);
  });
});
