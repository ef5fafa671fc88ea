import { execFile } from 'node:child_process';
import { createServer } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { promisify } from 'node:util';
import { connect } from 'patchbus';
import { deferred } from 'patchbus/adapter';
import { serve } from 'patchbus/gateway';
import { memory } from 'patchbus/memory';
import { describe, expect, it, onTestFinished } from 'vitest';
import { WebSocketServer } from 'ws';
import { certificates, requireTools, startProxy } from '../support/harness/index.js';
import {
  arrived,
  codeOf,
  collect,
  dataOf,
  failureOf,
  listen,
  open,
  portOf,
  range,
  reconnected,
  start,
} from './fixture.js';
import { RawClient, upgradeStatus } from './native/raw-client.js';

const hasOpenssl = await requireTools('openssl');
const authorize = () => true;

describe('serve', () => {
  it('listens on loopback, on a free port, and tells a plain HTTP request what it is', async () => {
    const gateway = await serve(await open(memory()));
    expect(gateway.url).toMatch(/^ws:\/\/127\.0\.0\.1:\d+$/);
    await (await open(gateway.url)).publish('a', 1);
    expect((await fetch(gateway.url.replace('ws', 'http'))).status).toBe(426);
    expect(await upgradeStatus(`${gateway.url}/other`)).toBe(404);
    await gateway[Symbol.asyncDispose]();
    expect(await codeOf(connect(gateway.url))).toBe('CONNECTION');
  });

  it.each([
    [{ host: '0.0.0.0' }, /needs "authorize" beyond loopback/],
    [{ host: '127.0.0.1.example' }, /needs "authorize" beyond loopback/],
    [{ server: createServer() }, /needs "authorize" on your own server/],
    [{ server: createServer(), port: 1, authorize }, /not both/],
    [{ server: () => {}, authorize }, /http\.Server/],
    [{ authorise: authorize }, /Did you mean "authorize"/],
    [{ path: 'bus' }, /"path"/],
    [{ origins: ['https://app.example/'] }, /without a path/],
    [{ origins: ['*'] }, /"origins"/],
    [{ maxFrameBytes: 2 ** 32 }, /"maxFrameBytes"/],
  ])('refuses bad options before it listens: %#', async (options, message) => {
    const error = await failureOf(serve(await open(memory()), options));
    expect([error.code, error.message]).toEqual(['INVALID_OPTION', expect.stringMatching(message)]);
  });

  it('refuses what is not an open bus, and a port that is taken', async () => {
    const { bus, gateway } = await start();
    expect(await codeOf(serve({}))).toBe('INVALID_OPTION');
    expect((await failureOf(serve(bus, { port: portOf(gateway) }))).message).toMatch(/EADDRINUSE.*another "port"/);
    await bus.close();
    expect(await codeOf(serve(bus))).toBe('CLOSED');
  });
});

describe("on the caller's server", () => {
  it('shares it with its pages, other upgrade handlers and other gateways, and leaves it as it was', async () => {
    const server = createServer((_request, response) => response.end('page'));
    const one = await start({ server, path: '/one', authorize });
    expect(() => one.gateway.url).toThrow(/until its server listens/);
    const base = `127.0.0.1:${await listen(server)}`;
    const two = await start({ server, path: '/two', authorize });
    expect(await codeOf(serve(one.bus, { server, path: '/two', authorize }))).toBe('INVALID_OPTION');
    expect([one.gateway.url, await upgradeStatus(`ws://${base}/other`)]).toEqual([`ws://${base}/one`, 404]);

    const other = new WebSocketServer({ noServer: true });
    server.on('upgrade', (request, socket, head) => {
      // Late, as a handler that looks something up first would be.
      if (request.url === '/other') setImmediate(() => other.handleUpgrade(request, socket, head, () => {}));
    });
    expect(await upgradeStatus(`ws://${base}/other`)).toBe(101);
    for (const [name, { bus }] of Object.entries({ one, two })) await bus.respond('who', () => name);
    expect((await (await one.as('ada')).request('who')).data).toBe('one');
    await one.gateway.close();
    expect((await (await two.as('ada')).request('who')).data).toBe('two');
    await two.gateway.close();

    expect([server.listenerCount('upgrade'), await (await fetch(`http://${base}`)).text()]).toEqual([1, 'page']);
    expect((await two.bus.request('who')).data).toBe('two');
  });

  it.skipIf(!hasOpenssl)('serves wss://, with client certificates for authenticate', async () => {
    const { ca, server: identity, client } = certificates();
    const server = createSecureServer({ ...identity, ca: ca.cert, requestCert: true, rejectUnauthorized: false });
    await listen(server);
    const authenticate = ({ socket }) => socket.authorized && socket.getPeerCertificate().subject.CN;
    const { gateway } = await start({ server, authenticate, authorize: ({ user }) => user === 'client' });
    expect(gateway.url).toMatch(/^wss:/);
    const tls = { ca: ca.cert, cert: client.cert, key: client.key };
    const bus = await open(gateway.url, { tls });
    const received = await collect(bus, 'a');
    await bus.publish('a', new Uint8Array(300_000));
    await arrived(received, 1);

    expect(await codeOf(connect(gateway.url, { tls: { ca: ca.cert } }))).toBe('AUTH');
    expect((await failureOf(connect(gateway.url))).message).toMatch(/certificate/);
    const origin = gateway.url.replace('wss', 'http');
    expect(await upgradeStatus(gateway.url, [], { ...tls, origin })).toBe(403);
    expect(await codeOf(connect(gateway.url.replace('wss', 'ws'), { tls }))).toBe('INVALID_OPTION');
  });
});

describe('heartbeats', () => {
  it('make both ends give up on a connection that has gone silent, and keep a quiet one', async () => {
    const { bus, gateway } = await start({ heartbeat: 250 });
    const quiet = await RawClient.connect(gateway.url);
    const proxy = await startProxy(gateway.url);
    onTestFinished(() => proxy.close());
    const ada = await open(proxy.url);
    const received = await collect(ada, 'a', { group: 'g' });
    proxy.stall({ onlyOpen: true });
    await bus.publish('a', 'sent into the void');

    expect((await arrived(received, 1))[0].attempt).toBe(2);
    await reconnected(ada);
    expect(ada.errors[0].message).toMatch(/nothing came for 750 ms/);
    expect(bus.log.join()).toMatch(/gone silent/);
    expect((await quiet.call({ type: 'send', channel: 'b' })).type).toBe('ok');
  });
});

describe('gateway.close()', () => {
  it('lets clients finish their messages and requests, takes nothing new, and then says it is going away', async () => {
    const { bus, gateway, as } = await start();
    const [ada, idle] = [await as('ada'), await RawClient.connect(gateway.url)];
    const release = deferred();
    const started = [];
    const results = await collect(bus, 'done');
    const work = ({ data }) => started.push(data) && release.promise;
    await ada.subscribe('jobs', (job) => work(job).then(() => ada.publish('done', job.data)), {
      group: 'g',
      prefetch: 1,
    });
    await bus.respond('ask-server', work);
    await ada.respond('ask-client', work);
    const replies = Promise.all([ada.request('ask-server'), bus.request('ask-client')]);
    for (const job of [1, 2]) await bus.publish('jobs', job);
    await arrived(started, 3);

    const closed = Promise.all([gateway.close({ timeout: 600_000 }), gateway.close({ timeout: 600_000 })]);
    expect((await idle.closed).code).toBe(1001);
    expect(await codeOf(connect(gateway.url))).toBe('CONNECTION');
    release.resolve('answer');
    await closed;
    expect([dataOf(await replies), dataOf(results)]).toEqual([['answer', 'answer'], [1]]);
    expect(dataOf(await arrived(await collect(bus, 'jobs', { group: 'patchbus-client-g' }), 1))).toEqual([2]);
  });

  it('lets a handler that it waits for make its first request', async () => {
    const { bus, gateway, as } = await start();
    await bus.respond('price', () => 7);
    const ada = await as('ada');
    const reply = deferred();
    await ada.subscribe('jobs', async () => {
      void gateway.close({ timeout: 600_000 });
      reply.resolve(await ada.request('price'));
    });
    await bus.publish('jobs', 1);
    expect((await reply.promise).data).toBe(7);
  });

  it('does not wait past its timeout for a client that neither acknowledges nor reads', async () => {
    const { bus, gateway } = await start();
    const stuck = await RawClient.connect(gateway.url);
    await stuck.consume({ pattern: 'jobs', group: 'g' });
    await bus.publish('jobs', 1);
    await stuck.frame({ type: 'deliver' });
    stuck.ws.pause();
    const slowClose = gateway.close({ timeout: 600_000 });
    await Promise.all([gateway.close({ timeout: 10 }), slowClose]);
    await arrived(await collect(bus, 'jobs', { group: 'patchbus-client-g' }), 1);
  }, 20_000);

  it('loses no publish and no place in a replay across a restart or a cut', async () => {
    const { bus, gateway } = await start();
    const proxy = await startProxy(gateway.url);
    onTestFinished(() => proxy.close());
    const ada = await open(proxy.url);
    const replayed = await collect(ada, 'log', { from: 'earliest' });
    await bus.publish('log', 'before');
    await arrived(replayed, 1);
    proxy.cut();
    await bus.publish('log', 'meanwhile');
    expect(dataOf(await arrived(replayed, 2))).toEqual(['before', 'meanwhile']);

    const received = await collect(bus, 'a');
    const published = Promise.all(range(2000).map((value) => ada.publish('a', value)));
    await arrived(received, 1);
    await gateway.close();
    await start({ port: portOf(gateway) }, bus);
    await published;
    await expect.poll(() => [...new Set(dataOf(received))]).toEqual(range(2000));
  });

  it('happens by itself when the bus closes, and fails the requests of its clients', async () => {
    const { bus, gateway, as } = await start();
    const asked = await collect(bus, 'nobody-answers');
    const ada = await as('ada', { reconnect: false });
    const subscription = await ada.subscribe('a', () => {});
    const reply = codeOf(ada.request('nobody-answers', 1, { timeout: 600_000 }));
    await arrived(asked, 1);
    await bus.close();
    expect(await reply).toBe('CONNECTION');
    await subscription.closed;
    expect([await codeOf(connect(gateway.url)), bus.errors]).toEqual(['CONNECTION', []]);
  });

  it('leaves nothing that keeps the process alive', async () => {
    const fixture = ['--import', 'tsx', 'test/gateway/fixtures/close-and-exit.ts'];
    const { stdout, stderr } = await promisify(execFile)(process.execPath, fixture, { timeout: 50_000 });
    expect([stdout, stderr]).toEqual(['CONNECTION\n', '']);
  });
});
