import { once } from 'node:events';
import { gzipSync } from 'node:zlib';
import { relay } from 'patchbus';
import { splitHeaders } from 'patchbus/adapter';
import { websocket } from 'patchbus/websocket';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import { WebSocketServer } from 'ws';
import { collect, dataOf, openBus, range } from '../../support/bus.js';
import { documentedCapabilities } from '../../support/capability-table.js';
import { startKafka, startMosquitto, startRabbitMq } from '../../support/harness/index.js';
import { sendPacket } from '../../support/packets.js';
import { startScript } from '../../support/processes.js';

const brokers = await Promise.all([startMosquitto(), startRabbitMq(), startKafka()]);
afterAll(() => Promise.all(brokers.map((broker) => broker?.dispose())));

const [mqttUrl, amqpUrl, kafkaUrl] = brokers.map((broker) => broker?.url);
const URLS = { mqtt: mqttUrl, amqp: amqpUrl, kafka: kafkaUrl };
const unique = () => `t${crypto.randomUUID().slice(0, 8)}`;

async function output(...args) {
  const running = startScript(...args);
  expect([await running.exited, running.stderr]).toEqual([0, '']);
  return running.stdout.trim();
}

describe.skipIf(brokers.includes(undefined))('MQTT, AMQP and Kafka together', () => {
  it.each([
    ['Memory', 'memory://'],
    ['MQTT 5', mqttUrl],
    ['MQTT 3.1.1', `${mqttUrl}?version=3.1.1`],
    ['AMQP', amqpUrl],
    ['Kafka', kafkaUrl],
  ])('the capability table says what %s declares', async (column, url) => {
    expect((await openBus(url, { clientId: unique() })).status().capabilities).toEqual(documentedCapabilities(column));
  });

  it('the capability table says what a plain WebSocket declares', async () => {
    const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });
    onTestFinished(() => server.close());
    await once(server, 'listening');
    const bus = await openBus(websocket({ url: `ws://127.0.0.1:${server.address().port}`, plain: { channel: 'a' } }));
    expect(bus.status().capabilities).toEqual(documentedCapabilities('Plain WebSocket'));
  });

  it.each([
    ['mqtt', ['%00%00%00%00%00%00%00%05', 'AAAAAAAAAMg=', 'AAAAAAAAAMk=']],
    ['amqp', ['\0\0\0\0\0\0\0\x05', 'AAAAAAAAAMg=', 'AAAAAAAAAMk=']],
  ])("relay Kafka's binary keys to %s as distinct keys, with repeated headers and compression", async (to, keys) => {
    const name = unique();
    const [source, target] = await Promise.all([openBus(kafkaUrl), openBus(URLS[to])]);
    const received = await collect(target, name);
    await relay(source, target, [name]);
    const headers = splitHeaders([
      ['tag', 'a'],
      ['tag', 'b'],
      ['content-encoding', 'gzip'],
    ]);
    for (const n of [5, 200, 201]) {
      const content = {
        body: gzipSync(`${n}`),
        contentType: 'application/json',
        keyBytes: Buffer.of(0, 0, 0, 0, 0, 0, 0, n),
      };
      await sendPacket(source, name, { ...headers, ...content, copy: true });
    }
    await expect.poll(() => received).toHaveLength(3);
    received.sort((a, b) => a.data - b.data);
    expect([dataOf(received), received.map(({ key }) => key), source.errors]).toEqual([[5, 200, 201], keys, []]);
    if (to === 'mqtt') expect(received[0].native.properties.userProperties.tag).toEqual(['a', 'b']);
  });

  it('run in one process, where a ring of relays shows each message once on each, in order', async () => {
    const name = unique();
    const buses = await Promise.all(Object.values(URLS).map((url) => openBus(url)));
    const received = await Promise.all(buses.map((bus) => collect(bus, name)));
    const relays = await Promise.all(
      buses.map((bus, index) => relay(bus, buses[(index + 1) % 3], [{ channels: name, group: name }])),
    );
    for (const [index, bus] of buses.entries()) {
      await Promise.all(range(100).map((n) => bus.publish(name, n, { key: `from-${index}`, headers: { h: 'ü' } })));
    }
    await expect.poll(() => relays.map((one) => one.status().routes[0].skipped)).toEqual([100, 100, 100]);
    await expect.poll(() => received.map(({ length }) => length)).toEqual([300, 300, 300]);
    for (const messages of received) {
      for (const index of range(3))
        expect(dataOf(messages.filter(({ key }) => key === `from-${index}`))).toEqual(range(100));
      expect(messages.map(({ headers }) => headers)).toEqual(range(300).map(() => ({ h: 'ü' })));
    }
    expect(buses.flatMap(({ errors }) => errors)).toEqual([]);
  });

  it("carry a request from MQTT through AMQP to Kafka and back, and Kafka's tombstone as null", async () => {
    const [ask, deleted] = [unique(), unique()];
    const [mqtt, amqp, kafka] = await Promise.all(Object.values(URLS).map((url) => openBus(url)));
    await Promise.all([relay(mqtt, amqp, [ask]), relay(amqp, kafka, [ask]), relay(kafka, mqtt, [deleted])]);
    await kafka.respond(ask, ({ data }) => data + 1);
    expect((await mqtt.request(ask, 1)).data).toBe(2);
    const received = await collect(mqtt, deleted);
    await kafka.publish(deleted, null, { key: 'k' });
    await expect.poll(() => dataOf(received)).toEqual([null]);
  });

  it.each(['amqp', 'kafka'])('the demo runs unchanged on %s, and exits by itself', async (name) => {
    expect((await output('examples/demo.ts', URLS[name])).split('\n').slice(1)).toEqual([
      'A local event reached the broker: demo/orders/created { id: 7, amount: 120 }',
      'A message reached a local handler: sensors/kitchen { celsius: 21.5 }',
      'A request was answered: 1 + 2 = 3',
    ]);
  });

  it.each([
    ['mqtt', 'mqtt'],
    ['amqp', 'amqplib'],
    ['kafka', 'kafkajs'],
  ])('the %s adapter loads %s and no other client, by import or by URL', async (name, client) => {
    const probe = 'test/adapters/cross-broker/loaded-clients.ts';
    const loaded = await Promise.all([output(probe, `patchbus/${name}`), output(probe, 'patchbus', URLS[name])]);
    expect(loaded).toEqual([client, client]);
  });

  it('the sensor example turns MQTT readings into one alert in Kafka and at a WebSocket client', async () => {
    const example = startScript('examples/sensor-pipeline.ts', mqttUrl, kafkaUrl);
    await expect.poll(() => example.stdout + example.stderr).toMatch(/ws:.*\n/);
    const listeners = [await openBus(kafkaUrl), await openBus(/ws:\S+/.exec(example.stdout)[0])];
    const alerts = await Promise.all(listeners.map((bus) => collect(bus, 'alerts/heat')));
    const sensor = await openBus(`${mqttUrl}?version=3.1.1`);
    const readings = [
      ['attic', 34],
      ['cellar', 12],
      ['kitchen', 30],
      ['attic', 35.5],
    ];
    for (const [room, celsius] of readings) await sensor.publish(`sensors/${room}`, { celsius });
    await expect
      .poll(() => alerts.map(dataOf))
      .toEqual(alerts.map(() => [{ rooms: ['attic', 'kitchen'], highest: 35.5 }]));
    example.child.kill('SIGTERM');
    expect([await example.exited, example.stderr]).toEqual([0, '']);
  });
});
