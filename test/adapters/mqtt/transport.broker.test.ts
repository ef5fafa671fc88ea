import { once } from 'node:events';
import { createServer as createHttpServer } from 'node:http';
import { createServer as createHttpsServer } from 'node:https';
import { connect, createServer, Socket } from 'node:net';
import { join } from 'node:path';
import { createServer as createTlsServer } from 'node:tls';
import { deferred } from 'patchbus/adapter';
import { mqtt } from 'patchbus/mqtt';
import { afterAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { createWebSocketStream, WebSocket, WebSocketServer } from 'ws';
import { collect, dataOf, failure, openBus, range } from '../../support/bus.js';
import { certificates, startMosquitto, startProxy, temporaryFolder } from '../../support/harness/index.js';
import { unique } from './fixture.js';

const broker = await startMosquitto({ users: { app: 'secret' }, tls: true, websocket: true });
afterAll(() => broker?.dispose());

const SCHEMES = ['mqtt', 'mqtts', 'mqtt+ws', 'mqtt+wss'];
const { ca, server, client } = broker ? certificates() : {};
const portOf = (scheme) => Number(new URL(broker.urls[scheme]).port);
const optionsFor = (scheme) => ({ tls: /(tt|ws)s$/.test(scheme) ? { ca: ca.cert } : undefined });

/** Listens until the test ends, and returns the port. */
async function listen(listener, address = { host: '127.0.0.1', port: 0 }) {
  onTestFinished(() => void listener.close());
  await once(listener.listen(address), 'listening');
  return listener.address().port;
}

/** Connects an accepted socket to the broker's listener for `scheme`. */
function forward(socket, scheme) {
  const upstream = connect(portOf(scheme), '127.0.0.1');
  socket.on('error', () => {}).on('close', () => upstream.destroy());
  upstream.on('error', () => {}).on('close', () => socket.end());
  socket.pipe(upstream).pipe(socket);
}

/** For floods. Mosquitto's own WebSocket listener sends too slowly to fill a socket, so this puts one in front of it. */
async function fastUrlOf(scheme) {
  if (!scheme.includes('ws')) return broker.urls[scheme];
  const listener =
    scheme === 'mqtt+wss' ? createHttpsServer({ cert: server.cert, key: server.key }) : createHttpServer();
  new WebSocketServer({ server: listener }).on('connection', (ws) => forward(createWebSocketStream(ws), 'mqtt'));
  return `${scheme}://app:secret@127.0.0.1:${await listen(listener)}`;
}

async function proxyFor(scheme, url = broker.urls[scheme]) {
  const proxy = await startProxy(url);
  onTestFinished(() => proxy.close());
  return proxy;
}

/** Opens a bus, and checks that a message goes out on one connection and comes back on another. */
async function expectRoundTrip(settings, options = {}) {
  const [bus, name] = [await openBus(mqtt(settings), options), unique()];
  const received = await collect(bus, name);
  await bus.publish(name, 'there and back');
  await expect.poll(() => dataOf(received)).toEqual(['there and back']);
  await bus.close();
  expect(bus.errors).toEqual([]);
}

describe.skipIf(!broker)('MQTT addresses', () => {
  it.for(SCHEMES)('connects to an IPv6 address over %s://', async (scheme, { skip }) => {
    const listener = createServer((socket) => forward(socket, scheme));
    const port = await listen(listener, { host: '::1', port: 0 }).catch(() => skip('there is no IPv6 loopback'));
    const { tls } = optionsFor(scheme);
    const url = `${scheme}://app:secret@[::1]:${port}`;
    await expectRoundTrip({ url }, { tls: tls && { ...tls, servername: 'localhost' } });
  });

  it.each([
    ['mqtts', 'localhost', undefined, 'localhost'],
    ['mqtts', '127.0.0.1', undefined, false],
    ['mqtts', '127.0.0.1', 'localhost', 'localhost'],
    ['mqtt+wss', 'localhost', undefined, 'localhost'],
    ['mqtt+wss', '127.0.0.1', 'localhost', 'localhost'],
  ])('over %s:// to %s with servername %s, sends the SNI name %s', async (scheme, host, servername, expected) => {
    const names = [];
    const terminator = createTlsServer({ cert: server.cert, key: server.key }, (socket) => {
      names.push(socket.servername);
      forward(socket, scheme.slice(0, -1));
    });
    const url = `${scheme}://app:secret@${host}:${await listen(terminator)}`;
    await expectRoundTrip({ url }, { tls: { ca: ca.cert, servername } });
    expect(names).toEqual([expected, expected]);
  });
});

describe.skipIf(!broker)('MQTT options in "native"', () => {
  it("requests the URL's path, through transformWsUrl and with the headers of wsOptions", async () => {
    const [proxy, requests] = [await proxyFor('mqtt+ws'), []];
    proxy.watch((bytes) => String(bytes).startsWith('GET ') && requests.push(String(bytes)));
    const transformWsUrl = (url, _options, mqttClient) => {
      mqttClient.options.password = 'secret';
      return `${url}?signed=1`;
    };
    const native = { transformWsUrl, wsOptions: { headers: { 'x-tenant': 'acme' } } };
    await expectRoundTrip({ url: `mqtt+ws://app:stale@127.0.0.1:${proxy.port}/mqtt`, native });
    expect(requests).toEqual(Array(2).fill(expect.stringMatching(/^GET \/mqtt\?signed=1 .*x-tenant: acme/s)));
  });

  it.each([false, true])('uses createWebsocket, with forceNativeWebSocket %s', async (forceNativeWebSocket) => {
    const path = join(temporaryFolder('mqtt'), 'broker.sock');
    const unixListener = createServer((socket) => forward(socket, 'mqtt+ws'));
    await listen(unixListener, { path });
    const createWebsocket = vi.fn((_url, protocols) => new WebSocket(`ws+unix:${path}`, protocols));
    await expectRoundTrip({ url: broker.urls['mqtt+ws'], native: { createWebsocket, forceNativeWebSocket } });
    const binaryTypes = createWebsocket.mock.results.map(({ value }) => value.binaryType);
    expect(binaryTypes).toEqual(Array(2).fill(forceNativeWebSocket ? 'arraybuffer' : 'nodebuffer'));
  });

  it.each([
    ['mqtt', 'socksProxy'],
    ['mqtts', 'socksProxy'],
    ['mqtt', 'MQTTJS_SOCKS_PROXY'],
  ])('tunnels %s:// through the proxy in %s', async (scheme, setting) => {
    const requestedPorts = [];
    const socks4 = createServer(async (socket) => {
      const [request] = await once(socket, 'data');
      requestedPorts.push(request.readUInt16BE(2));
      socket.write(Buffer.of(0, 0x5a, 0, 0, 0, 0, 0, 0));
      forward(socket, scheme);
    });
    const socksProxy = `socks4://127.0.0.1:${await listen(socks4)}`;
    const native = setting === 'socksProxy' ? { socksProxy } : undefined;
    if (!native) vi.stubEnv(setting, socksProxy);
    onTestFinished(() => void vi.unstubAllEnvs());
    // TLS over a tunnel has no host name of its own to check the certificate against.
    await expectRoundTrip({ url: broker.urls[scheme].replace('127.0.0.1', 'localhost'), native }, optionsFor(scheme));
    expect(requestedPorts).toEqual([portOf(scheme), portOf(scheme)]);
  });

  it('connects to the first of "servers" instead of the host in the URL', async () => {
    const unused = await proxyFor('mqtt');
    const servers = [{ host: '127.0.0.1', port: portOf('mqtt+ws'), protocol: 'ws' }];
    await expectRoundTrip({ url: unused.url, native: { servers } });
    expect(unused.attempts).toBe(0);
  });

  it.each([[{ auth: 'app:secret' }], [{ username: 'app', password: 'secret' }]])('logs in with %j', async (native) => {
    await expectRoundTrip({ url: `mqtt://127.0.0.1:${portOf('mqtt')}`, native });
  });

  it.each(['mqtt', 'mqtt+ws'])('turns %s:// into TLS when it has a client certificate', async (scheme) => {
    const native = { ca: ca.cert, cert: client.cert, key: client.key };
    await expectRoundTrip({ url: `${scheme}://app:secret@127.0.0.1:${portOf(`${scheme}s`)}`, native });
  });

  it('fails to connect with the error that a callback throws', async () => {
    const transformWsUrl = () => {
      throw new Error('no signing key');
    };
    await expect(openBus(mqtt({ url: broker.urls['mqtt+ws'], native: { transformWsUrl } }))).rejects.toEqual(
      failure('CONNECTION', /no signing key/),
    );
  });
});

describe.skipIf(!broker).each(SCHEMES)('the socket under %s://', (scheme) => {
  const FLOOD = range(96);
  const LARGE = new Uint8Array(512 * 1024);

  it("turns Nagle's algorithm off", async () => {
    const setNoDelay = vi.spyOn(Socket.prototype, 'setNoDelay');
    onTestFinished(() => setNoDelay.mockRestore());
    await openBus(broker.urls[scheme], optionsFor(scheme));
    const { calls, contexts } = setNoDelay.mock;
    expect(contexts.some((socket, n) => socket.remotePort === portOf(scheme) && calls[n][0] !== false)).toBe(true);
  });

  it('leaves at-most-once publishes pending while it is full', async () => {
    const proxy = await proxyFor(scheme);
    const [bus, peer] = [await openBus(proxy.url, optionsFor(scheme)), await openBus(broker.url)];
    proxy.stall({ direction: 'toBroker' });
    let written = 0;
    const published = FLOOD.map(() => bus.publish(unique(), LARGE, { delivery: 'at-most-once' }).then(() => written++));
    for (const n of range(20)) await peer.publish(unique(), n);
    expect(written).toBeLessThan(FLOOD.length);
    proxy.resume();
    await Promise.all(published);
    expect(bus.errors).toEqual([]);
  });

  it('is not read while a subscription is full', async () => {
    const [proxy, name, release] = [await proxyFor(scheme, await fastUrlOf(scheme)), unique(), deferred()];
    const [bus, peer] = [await openBus(proxy.url, optionsFor(scheme)), await openBus(broker.url)];
    let [handled, forwardedBytes] = [0, 0];
    proxy.watch((bytes) => (forwardedBytes += bytes.length));
    await bus.subscribe(name, () => ++handled && release.promise, { prefetch: 1, delivery: 'at-most-once' });
    for (const _ of FLOOD) await peer.publish(name, LARGE);
    // Round trips through the same proxy, until one passes during which the flood did not advance.
    for (let before = -Infinity; forwardedBytes - before > 10_000; ) {
      before = forwardedBytes;
      for (const n of range(5)) await bus.publish(unique(), n);
    }
    expect(forwardedBytes).toBeLessThan((FLOOD.length * LARGE.length) / 2);
    release.resolve();
    await expect.poll(() => handled).toBe(FLOOD.length);
  });

  it('reports a reset, reconnects, and is released on close()', async () => {
    const [proxy, name] = [await proxyFor(scheme), unique()];
    const bus = await openBus(proxy.url, { ...optionsFor(scheme), reconnect: { delay: 10 } });
    proxy.cut();
    await expect.poll(() => bus.status().counters.reconnects).toBe(1);
    const received = await collect(bus, name);
    await bus.publish(name, 1);
    await expect.poll(() => dataOf(received)).toEqual([1]);
    await bus.close();
    await expect.poll(() => proxy.connections).toBe(0);
    expect(bus.errors).toEqual([failure('CONNECTION')]);
  });

  it('fails to connect when it is reset at once, or never answered', async () => {
    const proxy = await proxyFor(scheme);
    proxy.refuse();
    await expect(openBus(proxy.url, optionsFor(scheme))).rejects.toEqual(failure('CONNECTION', /Cannot connect/));
    proxy.refuse(false);
    proxy.stall({ direction: 'toClient' });
    const options = { ...optionsFor(scheme), connectTimeout: 100 };
    await expect(openBus(proxy.url, options)).rejects.toEqual(failure('CONNECTION', /100 ms/));
    proxy.resume();
    await expect.poll(() => proxy.connections).toBe(0);
  });
});

describe.skipIf(!broker)('a malformed packet', () => {
  it.each([
    ['PUBLISH, which the adapter reads', '36 04 00 01 61 00', /no QoS 3/],
    ['SUBACK, which MQTT.js reads', '91 04 00 01 00 00', /header flag/i],
  ])('ends the connection if it is a %s', async (_, hex, reason) => {
    const sockets = [];
    const port = await listen(createServer((socket) => sockets.push(socket) && forward(socket, 'mqtt')));
    const bus = await openBus(`mqtt://app:secret@127.0.0.1:${port}`, { reconnect: { delay: 10 } });
    sockets[0].write(Buffer.from(hex.replaceAll(' ', ''), 'hex'));
    await expect.poll(() => [bus.status().counters.reconnects, sockets[0].destroyed]).toEqual([1, true]);
    expect(bus.errors).toEqual([failure('CONNECTION', reason)]);
  });
});
