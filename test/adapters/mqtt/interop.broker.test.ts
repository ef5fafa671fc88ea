import { CloudEvent, MQTT } from 'cloudevents';
import { bridge, EventAdmin, relay } from 'patchbus';
import { mqtt } from 'patchbus/mqtt';
import { afterAll, describe, expect, it } from 'vitest';
import { collect, dataOf, failure, openBus } from '../../support/bus.js';
import { startMosquitto } from '../../support/harness/index.js';
import { thirdPartyClient, unique, watchedProxy } from './fixture.js';

const broker = await startMosquitto();
afterAll(() => broker?.dispose());

describe.skipIf(!broker)('MQTT with a third-party client', () => {
  it("writes each field in the protocol's own place", async () => {
    const name = unique();
    const [bus, peer] = [await openBus(broker.url), await thirdPartyClient(broker.url, name)];
    await bus.publish(name, { a: 1 }, { headers: { h: 'v' }, key: 'k', id: 'i', ttl: 600_000 });
    await bus.publish(name, 'text', { delivery: 'at-most-once' });
    await expect
      .poll(() => peer.received.map(({ qos, payload }) => [qos, String(payload)]))
      .toEqual([
        [1, '{"a":1}'],
        [0, 'text'],
      ]);
    expect(peer.received[0].properties).toEqual({
      contentType: 'application/json',
      messageExpiryInterval: expect.closeTo(590, -2),
      userProperties: { h: 'v', 'message-id': 'i', 'message-key': 'k' },
    });
  });

  it('reads repeated and hostile user properties, and a topic that it could not publish on', async () => {
    const name = unique();
    const [bus, peer] = [await openBus(broker.url), await thirdPartyClient(broker.url)];
    const received = await collect(bus, `${name}/+`);
    const userProperties = { twice: ['a', 'b'], toString: 'x', 'patchbus-request': '{' };
    await peer.publishAsync(`${name}/a*b`, '1', { properties: { userProperties } });
    await expect.poll(() => received).toHaveLength(1);
    expect([received[0].channel, received[0].data, received[0].headers]).toEqual([
      `${name}/a*b`,
      1,
      { twice: 'b', toString: 'x' },
    ]);
  });

  it('answers with the correlation data byte for byte, and with a failure as plain JSON', async () => {
    const name = unique();
    const [bus, peer] = [await openBus(broker.url), await thirdPartyClient(broker.url, `${name}-answers`)];
    await bus.respond(name, ({ data }) => (data === 'fail' ? Promise.reject(new TypeError('no')) : data));
    const correlationData = Buffer.of(0, 255, 128);
    for (const payload of ['ok', 'fail']) {
      await peer.publishAsync(name, payload, {
        qos: 1,
        properties: { responseTopic: `${name}-answers`, correlationData },
      });
    }
    await expect
      .poll(() => peer.received.map(({ payload }) => String(payload)))
      .toEqual(['ok', '{"name":"TypeError","message":"no"}']);
    expect(peer.received[0].properties).toEqual({ contentType: 'text/plain; charset=utf-8', correlationData });
  });

  it('asks a third-party responder, and gathers its replies until the timeout', async () => {
    const name = unique();
    const [bus, peer] = [await openBus(broker.url), await thirdPartyClient(broker.url, name)];
    peer.on('message', (_topic, _payload, { properties: { responseTopic, correlationData } }) => {
      for (const reply of ['1', '2']) peer.publish(responseTopic, reply, { qos: 1, properties: { correlationData } });
    });
    expect((await bus.request(name)).data).toBe(1);
    expect(dataOf(await bus.requestMany(name, null, { timeout: 1500 }).toArray())).toEqual([1, 2]);
  });

  it.each(['a/#', '$SYS/a', '$share/g/a', 'a/'.repeat(250)])(
    'does not reply to a topic that would get it disconnected (%#)',
    async (responseTopic) => {
      const name = unique();
      const [bus, peer] = [await openBus(broker.url), await thirdPartyClient(broker.url)];
      await bus.respond(name, () => 1);
      await peer.publishAsync(name, '', { qos: 1, properties: { responseTopic } });
      await expect.poll(() => bus.errors).toEqual([failure('INVALID_CHANNEL', /response topic/)]);
      expect([(await bus.request(name)).data, bus.status().counters.reconnects]).toEqual([1, 0]);
    },
  );

  it('has the will published when the connection dies, and not on close()', async () => {
    const [name, proxy] = [unique(), await watchedProxy(broker)];
    const wills = await collect(await openBus(broker.url), name);
    const open = async (who) => {
      const bus = await openBus(mqtt({ url: proxy.url, will: { channel: name, data: { who }, headers: { h: 'v' } } }), {
        reconnect: false,
      });
      await collect(bus, unique());
      return bus;
    };
    await (await open('polite')).close();
    const crashed = await open('crashed');
    proxy.cut();
    await expect
      .poll(() => [wills, crashed.status().state])
      .toMatchObject([[{ data: { who: 'crashed' }, headers: { h: 'v' } }], 'closed']);
  });

  it('publishes at QoS 0 throughout with qos: 0, and refuses to promise more', async () => {
    const name = unique();
    const [bus, peer] = [await openBus(`${broker.url}?qos=0`), await thirdPartyClient(broker.url, name)];
    await bus.publish(name, 1);
    await expect.poll(() => peer.received).toMatchObject([{ qos: 0 }]);
    await expect(bus.publish(name, 1, { delivery: 'at-least-once' })).rejects.toEqual(failure('UNSUPPORTED'));
  });

  it('writes binary CloudEvents by the MQTT binding, and reads structured ones over 3.1.1', async () => {
    const [name, events, seen] = [unique(), new EventAdmin(), []];
    const peer = await thirdPartyClient(broker.url, `${name}/out`);
    events.subscribe(`${name}/in`, ({ properties }) => seen.push(properties));
    await bridge(events, await openBus(broker.url), { outbound: [{ topics: `${name}/out`, cloudEvents: 'binary' }] });
    await bridge(events, await openBus(`${broker.url}?version=3.1.1`), { inbound: [`${name}/in`] });
    events.postEvent(`${name}/out`, { n: 1 });
    await peer.publishAsync(`${name}/in`, JSON.stringify(new CloudEvent({ type: 't', source: '/s', data: { n: 2 } })));
    await expect.poll(() => [peer.received.length, seen]).toEqual([1, [{ n: 2 }]]);
    const [{ payload, properties }] = peer.received;
    const { 'message-id': _id, 'patchbus-origin': _origin, ...headers } = properties.userProperties;
    const event = MQTT.toEvent(
      { headers, body: JSON.parse(payload), PUBLISH: { 'Content Type': properties.contentType } },
      true,
    );
    expect(event).toMatchObject({ type: `${name}.out`, data: { n: 1 } });
  });

  it('relays both ways with 3.1.1, where no header can mark a message, without a loop', async () => {
    const name = unique();
    const [old, local] = [await openBus(`${broker.url}?version=3.1.1`), await openBus()];
    const [there, here] = [await collect(old, name), await collect(local, name)];
    const relays = [await relay(old, local, [name]), await relay(local, old, [name])];
    await Promise.all([old.publish(name, 'from afar'), local.publish(name, 'from here', { key: 'dropped' })]);
    await expect.poll(() => relays.map((one) => one.status().routes[0].skipped)).toEqual([1, 1]);
    await expect
      .poll(() => [there, here].map((all) => dataOf(all).sort()))
      .toEqual([there, here].map(() => ['from afar', 'from here']));
  });
});
