import { connectAsync } from 'mqtt';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import { certificates, requireTools, startMosquitto, startProxy } from '../index.js';
import { listeningAddresses, processTree } from './process-table.js';

const password = 'p@ss:w/rd #1%';
const plain = await startMosquitto({ own: true });
const guarded = await startMosquitto({
  users: { writer: password, reader: 'secret' },
  acl: 'user writer\ntopic readwrite #\nuser reader\ntopic read #',
  config: ['max_inflight_messages 7'],
  tls: { requireClientCertificate: true },
  websocket: true,
});
const ss = await requireTools('ss');
afterAll(() => Promise.all([plain?.dispose(), guarded?.dispose()]));

async function client(url, options = {}) {
  const { protocol, hostname, port, username, password } = new URL(url);
  const credentials = username ? { username, password: decodeURIComponent(password) } : {};
  const connected = await connectAsync(
    `${protocol.replace('mqtt+', '')}//${hostname}:${port}`,
    { protocolVersion: 5, reconnectPeriod: 0, ...credentials, ...options },
    false,
  );
  connected.on('error', () => {});
  onTestFinished(() => void connected.end(true));
  return connected;
}

describe.skipIf(!plain)('Mosquitto', () => {
  it('keeps a backlog of more than 1000 messages across a restart on the same port', async () => {
    const session = { clientId: 'away', clean: false, properties: { sessionExpiryInterval: 600 } };
    const away = await client(plain.url, session);
    await away.subscribeAsync('backlog', { qos: 1 });
    await away.endAsync();
    const publisher = await client(plain.url);
    for (let n = 0; n < 1100; n++) await publisher.publishAsync('backlog', `${n}`, { qos: 1 });

    await plain.restart();

    const seen = new Set();
    const customHandleAcks = (_topic, payload, _packet, done) => {
      seen.add(`${payload}`);
      done(0);
    };
    await client(plain.url, { ...session, customHandleAcks });
    await expect.poll(() => seen.size).toBe(1100);
  });

  it('is gone after kill(), with no chance to save, and back after start()', async () => {
    const saves = () => plain.log().split('Saving in-memory database').length;
    const before = saves();
    await plain.kill();
    expect(saves()).toBe(before);
    expect(plain.pid).toBeUndefined();
    await expect(client(plain.url)).rejects.toThrow('ECONNREFUSED');
    await plain.start();
    expect((await client(plain.url)).connected).toBe(true);
  });

  it('advertises its default Receive Maximum', async () => {
    expect((await client(plain.url)).connackPacket.properties.receiveMaximum).toBe(20);
  });

  it('stays down when it is disposed of during a restart', async () => {
    const broker = await startMosquitto({ own: true });
    await Promise.all([broker.restart(), broker.dispose()]);
    expect(broker.pid).toBeUndefined();
    await expect(broker.start()).rejects.toThrow('disposed of');
  });

  it('shows the log when the configuration is refused', async () => {
    await expect(startMosquitto({ config: ['no_such_setting 1'] })).rejects.toThrow(/exited.*no_such_setting/s);
  });

  it('refuses a misspelt option', async () => {
    await expect(startMosquitto({ websockets: true })).rejects.toThrow('Did you mean "websocket"?');
  });
});

describe.skipIf(!guarded)('Mosquitto with options', () => {
  const identity = () => ({ ca: certificates().ca.cert, ...certificates().client });

  it.each(['mqtt', 'mqtts', 'mqtt+ws', 'mqtt+wss'])('serves the first user over %s', async (scheme) => {
    const connected = await client(guarded.urls[scheme], ['mqtts', 'mqtt+wss'].includes(scheme) ? identity() : {});
    expect(await connected.subscribeAsync('a', { qos: 1 })).toMatchObject([{ qos: 1 }]);
  });

  it.each(['mqtts', 'mqtt+wss'])('demands a trusted client certificate over %s', async (scheme) => {
    const { ca, untrusted } = certificates();
    await expect(client(guarded.urls[scheme], { ca: ca.cert })).rejects.toThrow();
    await expect(client(guarded.urls[scheme], { ca: ca.cert, ...untrusted.client })).rejects.toThrow();
  });

  it('is refused by a client that trusts the other authority', async () => {
    const options = { ...identity(), ca: certificates().untrusted.ca.cert };
    await expect(client(guarded.urls.mqtts, options)).rejects.toThrow(/certificate/);
  });

  it('can present a certificate for the wrong host', async () => {
    const broker = await startMosquitto({ tls: { certificate: certificates().wrongHost } });
    onTestFinished(() => broker.dispose());
    await expect(client(broker.urls.mqtts, { ca: certificates().ca.cert })).rejects.toThrow('does not match');
  });

  it('refuses anonymous clients and wrong passwords', async () => {
    await expect(client(`mqtt://${guarded.host}:${guarded.port}`)).rejects.toThrow('Not authorized');
    await expect(client(guarded.url, { password: 'wrong' })).rejects.toThrow('Not authorized');
  });

  it('applies the ACL and the extra lines', async () => {
    const reader = await client(guarded.url, { username: 'reader', password: 'secret' });
    expect(reader.connackPacket.properties.receiveMaximum).toBe(7);
    await expect(reader.publishAsync('a', 'b', { qos: 1 })).rejects.toThrow('Not authorized');
  });

  it('can have a proxy in front of any listener', async () => {
    const proxy = await startProxy(guarded.urls.mqtts);
    onTestFinished(() => proxy.close());
    await client(proxy.url, identity());
    expect(proxy.connections).toBe(1);
  });

  it.skipIf(!ss)('listens on loopback only, WebSocket listeners included', () => {
    expect(listeningAddresses(processTree(guarded.pid))).toEqual(Array(4).fill('127.0.0.1'));
  });
});
