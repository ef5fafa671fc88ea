import { createServer } from 'node:http';
import { inspect } from 'node:util';
import { connect } from 'patchbus';
import { websocket } from 'patchbus/websocket';
import { describe, expect, it, onTestFinished } from 'vitest';
import {
  arrived,
  codeOf,
  collect,
  dataOf,
  failureOf,
  listen,
  open,
  range,
  reconnected,
  start,
} from '../../gateway/fixture.js';
import { binaryFrame, RawClient } from '../../gateway/native/raw-client.js';
import { startProxy } from '../../support/harness/index.js';
import { sendPacket } from '../../support/packets.js';
import { thirdPartyServer } from './third-party-server.js';

const WELCOME = { type: 'welcome', capabilities: {}, heartbeat: 60_000, sendWindow: 10, maxFrameBytes: 10_000 };

describe('websocket()', () => {
  it.each([
    [undefined],
    [{ url: 'http://localhost' }],
    [{ url: 'ws://' }],
    [{ url: 'ws://a,b' }],
    [{ url: 'ws://localhost', tokn: 'hush' }],
    [{ url: 'ws://localhost', token: 'hush hush' }],
    [{ url: 'ws://localhost', headers: { a: 1 } }],
    [{ url: 'ws://localhost', plain: true }],
    [{ url: 'ws://localhost', plain: { channel: 'a', onopen() {} } }],
    [{ url: 'ws://ada:hush@:99', plain: { channel: 'a' } }],
    [{ url: 'https://localhost/hush', plain: { channel: 'a' } }],
  ])('refuses bad options without showing a secret: %j', async (options) => {
    const error = await failureOf((async () => websocket(options))());
    expect([error.code, inspect(error)]).toEqual(['INVALID_OPTION', expect.not.stringContaining('hush')]);
  });

  it('needs one concrete channel for a plain feed', () => {
    for (const plain of [{}, { channel: 'a/+' }])
      expect(() => websocket({ url: 'ws://localhost', plain })).toThrow(/channel/);
  });

  it('passes native options to ws', async () => {
    const origins = [];
    const { gateway } = await start({ origins: '*', authenticate: ({ headers }) => origins.push(headers.origin) });
    await open(websocket({ url: gateway.url, native: { origin: 'https://app.example' } }));
    expect(origins).toEqual(['https://app.example']);
  });
});

describe('connecting to a server that is not a gateway', () => {
  it.each([
    [401, 'AUTH'],
    [403, 'AUTH'],
    [302, 'CONNECTION'],
    [502, 'CONNECTION'],
  ])('reads HTTP %i as %s', async (status, code) => {
    const port = await listen(
      createServer((_request, response) => response.writeHead(status, { location: '/' }).end()),
    );
    const error = await failureOf(connect(`ws://127.0.0.1:${port}/?key=hush`));
    expect([error.code, error.message]).toEqual([code, expect.stringContaining(`HTTP ${status}`)]);
    expect(inspect(error, { depth: 9 })).not.toMatch(/hush/);
  });

  it('fails, and points to plain mode, when the server speaks another protocol', async () => {
    const servers = [
      await thirdPartyServer(undefined, { handleProtocols: () => false }),
      await thirdPartyServer((ws) => ws.send('{"type":"tick"}')),
    ];
    for (const { url } of servers) {
      const error = await failureOf(connect(url));
      expect([error.code, error.message]).toEqual(['CONNECTION', expect.stringContaining('"plain"')]);
    }
  });

  it('gives up within connectTimeout on a server that never upgrades or sends no welcome, and hangs up', async () => {
    const open = new Set();
    const deaf = createServer().on('upgrade', (_request, socket) => {
      open.add(socket.resume().on('end', () => open.delete(socket.destroy())));
    });
    const mute = await thirdPartyServer((ws) => open.add(ws.on('close', () => open.delete(ws))));
    for (const url of [`ws://127.0.0.1:${await listen(deaf)}`, mute.url]) {
      expect(await codeOf(connect(url, { connectTimeout: 300 }))).toBe('CONNECTION');
    }
    await expect.poll(() => open.size).toBe(0);
  });
});

describe('a connection to a gateway', () => {
  it('reconnects after a malformed frame, but not after one of an unknown type', async () => {
    const server = await thirdPartyServer((ws) =>
      ws.on('message', (data) => {
        const { type, ref } = JSON.parse(data);
        ws.send(JSON.stringify(type === 'hello' ? WELCOME : { type: 'ok', ref }));
      }),
    );
    const bus = await open(server.url);
    const received = await collect(bus, 'a');
    server.sockets[0].send('{"type":"from-the-future"}');
    server.sockets[0].send(binaryFrame({ type: 'deliver', consumer: 1, tag: 1, channel: 'a' }, '7'));
    expect([dataOf(await arrived(received, 1)), bus.errors]).toEqual([[7], []]);
    for (const [index, frame] of ['{', Buffer.of(1), binaryFrame({ type: 'deliver', consumer: 1 })].entries()) {
      server.sockets[index].send(frame);
      await reconnected(bus, index + 1);
    }
  });

  it("resolves an 'at-most-once' publish without an answer, up to the send window", async () => {
    const { bus, gateway } = await start();
    const received = await collect(bus, 'a');
    const proxy = await startProxy(gateway.url);
    onTestFinished(() => proxy.close());
    const ada = await open(proxy.url);
    proxy.stall();
    await ada.publish('a', 0, { delivery: 'at-most-once' });
    const rest = range(1000).map((value) => ada.publish('a', value + 1, { delivery: 'at-most-once' }));
    await expect.poll(() => ada.status().counters.published).toBe(255);
    proxy.resume();
    await Promise.all(rest);
    expect(dataOf(await arrived(received, 1001))).toEqual(range(1001));
  });

  it('confirms a publish only when the broker behind has it', async () => {
    const { gateway } = await start();
    const proxy = await startProxy(gateway.url);
    onTestFinished(() => proxy.close());
    const front = await start({}, await open(proxy.url));
    const ada = await front.as('ada');
    proxy.stall();
    expect(await codeOf(ada.publish('a', 1, { timeout: 300 }))).toBe('TIMEOUT');
    proxy.resume();
    await ada.publish('a', 2);
  });

  it('carries headers named like the fields of an object, and those of a bridge or relay', async () => {
    const { gateway, as } = await start();
    const ada = await as('ada');
    const received = await collect(ada, 'a');
    const onTheWire = await RawClient.connect(gateway.url);
    await onTheWire.consume({ pattern: 'a' });
    const headers = JSON.parse('{"__proto__":"a","toJSON":"b","patchbus-origin":"c","patchbus-via":"d"}');
    await sendPacket(ada, 'a', { headers });
    expect(Object.entries((await onTheWire.frame({ type: 'deliver' })).headers)).toEqual(Object.entries(headers));
    // The core keeps a relay's header from handlers.
    expect(Object.entries((await arrived(received, 1))[0].headers)).toEqual(Object.entries(headers).slice(0, 3));
  });
});
