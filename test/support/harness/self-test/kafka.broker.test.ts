import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { Kafka, logLevel, Partitioners } from 'kafkajs';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import { certificates, requireTools, startKafka, startProxy, toolPath } from '../index.js';
import { listeningAddresses, processTree } from './process-table.js';

const password = 'p@ss,w/rd "#1]\\%é';
const broker = await startKafka({
  users: { first: password },
  properties: { 'num.partitions': 3 },
  tls: { requireClientCertificate: true },
});
const ss = await requireTools('ss');
const javac = await requireTools('javac');
afterAll(() => broker?.dispose());

const client = (url, options) => new Kafka({ brokers: [new URL(url).host], logLevel: logLevel.NOTHING, ...options });

async function connected(part) {
  onTestFinished(() => part.disconnect());
  await part.connect();
  return part;
}

/** The port that the broker tells a client of this listener to use. */
async function advertisedPort(url, options) {
  const admin = await connected(client(url, { retry: { retries: 0 }, connectionTimeout: 20_000, ...options }).admin());
  return String((await admin.describeCluster()).brokers[0].port);
}

async function produce(url, topic, value) {
  const kafka = client(url, { retry: { retries: 10 } });
  const producer = await connected(kafka.producer({ createPartitioner: Partitioners.DefaultPartitioner }));
  await producer.send({ topic, messages: [{ value }] });
  await producer.disconnect();
}

async function consume(url, topic) {
  const consumer = await connected(
    client(url, { retry: { retries: 10 } }).consumer({ groupId: topic, maxWaitTimeInMs: 100 }),
  );
  await consumer.subscribe({ topic, fromBeginning: true });
  const values = [];
  await consumer.run({ eachMessage: async ({ message }) => void values.push(`${message.value}`) });
  return values;
}

describe.skipIf(!broker)('Kafka', () => {
  const identity = () => ({ ca: certificates().ca.cert, ...certificates().client });

  it('serves a plain kafkajs producer and consumer, with the extra properties', async () => {
    await produce(broker.url, 'plain', 'hello');
    const values = await consume(broker.url, 'plain');
    await expect.poll(() => values).toEqual(['hello']);
    const admin = await connected(client(broker.url).admin());
    expect((await admin.fetchTopicMetadata({ topics: ['plain'] })).topics[0].partitions).toHaveLength(3);
  });

  it.each(['plain', 'scram-sha-256', 'scram-sha-512'])('checks the password with %s', async (mechanism) => {
    const url = broker.urls.sasl;
    // kafkajs stores the credentials in the object it is given, so a copy with another password would still log in.
    const login = (password) => ({ sasl: { mechanism, username: 'first', password } });
    expect(await advertisedPort(url, login(password))).toBe(new URL(url).port);
    await expect(advertisedPort(url, login('wrong'))).rejects.toThrow(/authentication failed/i);
  });

  it.each(['ssl', 'saslSsl'])('demands a trusted client certificate on the %s listener', async (name) => {
    const url = broker.urls[name];
    const sasl = name === 'saslSsl' ? { mechanism: 'plain', username: 'first', password } : undefined;
    const { ca, untrusted } = certificates();
    expect(await advertisedPort(url, { sasl, ssl: identity() })).toBe(new URL(url).port);
    await expect(advertisedPort(url, { sasl, ssl: { ca: ca.cert } })).rejects.toThrow();
    await expect(advertisedPort(url, { sasl, ssl: { ca: ca.cert, ...untrusted.client } })).rejects.toThrow();
  });

  it('keeps the clients of a proxy on the proxy', async () => {
    const proxy = await startProxy(broker);
    onTestFinished(() => proxy.close());
    const seen = { toBroker: '', toClient: '' };
    proxy.watch((bytes, direction) => (seen[direction] += bytes.toString('latin1')));
    await produce(proxy.url, 'proxied', 'through the proxy');
    await consume(proxy.url, 'proxied');
    expect(seen.toBroker).toContain('through the proxy');
    await expect.poll(() => seen.toClient.includes('through the proxy')).toBe(true);
    await expect(startProxy(broker)).rejects.toThrow('close the other proxy first');
  });

  it.skipIf(!javac)('gives its class path to Java programs', () => {
    const source = fileURLToPath(new URL('fixtures/PrintClientJar.java', import.meta.url));
    expect(`${execFileSync(toolPath('java'), ['-cp', broker.classPath, source])}`).toMatch(/kafka-clients-4\./);
  });

  it.skipIf(!ss)('listens on loopback only', () => {
    expect(listeningAddresses(processTree(broker.pid))).toEqual(Array(6).fill('127.0.0.1'));
  });

  it('keeps acknowledged records across a restart and a kill', { timeout: 240_000 }, async () => {
    await produce(broker.url, 'kept', 'before the restart');
    await broker.restart();
    await produce(broker.url, 'kept', 'before the kill');
    await broker.kill();
    await broker.start();
    const values = await consume(broker.url, 'kept');
    await expect.poll(() => values.toSorted()).toEqual(['before the kill', 'before the restart']);
  });
});
