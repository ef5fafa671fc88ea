import { once } from 'node:events';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { deferred, splitHeaders } from 'patchbus/adapter';
import { describe, expect, it, onTestFinished } from 'vitest';
import { sendPacket } from '../../support/packets.js';
import { dataOf, listen, open, range } from '../fixture.js';
import { get, startSse } from './client.js';

const statusOf = async (...args) => (await get(...args)).status;

describe('server-sent events', () => {
  it('follow several patterns in order, with JSON, text, bytes and what cannot be decoded', async () => {
    const { bus, gateway, url } = await startSse();
    const stream = await get(`${url}?pattern=orders/+/created&pattern=files/%23`);
    expect([stream.status, stream.headers['content-type']]).toEqual([200, 'text/event-stream; charset=utf-8']);
    await bus.publish('orders/eu/created', { n: 1 }, { id: 'one', key: 'k', headers: { a: 'b' } });
    await bus.publish('orders/eu/deleted', 'not matched');
    await sendPacket(bus, 'files', { headers: { 'patchbus-private': 'tick' } });
    await bus.publish('files', 'text 🌍');
    await bus.publish('files/a', Uint8Array.of(0, 255));
    await bus.publish('files/b', Buffer.from('{'), { contentType: 'application/json' });
    expect(await stream.events(4)).toMatchObject([
      { channel: 'orders/eu/created', data: { n: 1 }, id: 'one', key: 'k', headers: { a: 'b' } },
      { channel: 'files', data: 'text 🌍' },
      { channel: 'files/a', base64: 'AP8=', contentType: 'application/octet-stream' },
      { channel: 'files/b', base64: 'ew==', contentType: 'application/json' },
    ]);
    await Promise.all(range(500).map((index) => bus.publish('files', index)));
    expect(dataOf((await stream.events(504)).slice(4))).toEqual(range(500));
    stream.response.destroy();
    await expect.poll(() => gateway.status()).toEqual({ connections: 0, subscriptions: 0 });
  });

  it('replay a log, and carry on after Last-Event-ID', async () => {
    const { bus, url } = await startSse();
    for (const index of range(300)) await bus.publish('log', index);
    const first = await get(`${url}?pattern=log&from=earliest`);
    expect(dataOf(await first.events(300))).toEqual(range(300));
    const second = await get(`${url}?pattern=log&from=earliest`, { 'last-event-id': first.fields('id')[249] });
    expect(dataOf(await second.events(50))).toEqual(range(300).slice(250));
  });

  it('show every value of a header that stands twice', async () => {
    const { bus, url } = await startSse();
    const stream = await get(`${url}?pattern=a`);
    await sendPacket(
      bus,
      'a',
      splitHeaders([
        ['tag', 'a'],
        ['tag', 'b'],
      ]),
    );
    expect(await stream.events(1)).toMatchObject([{ headers: { tag: 'b' }, headerValues: { tag: ['a', 'b'] } }]);
  });

  it('send heartbeats, and end cleanly when the gateway closes', async () => {
    const { bus, gateway, url } = await startSse({ heartbeat: 20 });
    const stream = await get(`${url}?pattern=a`);
    await expect.poll(() => stream.text).toMatch(/^retry: \d+\n\n:\n\n/);
    await bus.publish('a', 'last');
    await stream.events(1);
    await gateway.close();
    expect(await stream.ended).toBe(true);
  });

  it('cut off a client that stops reading, and keep serving the others', async () => {
    const { bus, gateway, url } = await startSse({ maxUnsentBytes: 100_000 });
    const [stuck, healthy] = [await get(`${url}?pattern=a`), await get(`${url}?pattern=a`)];
    stuck.response.pause();
    for (const _ of range(80)) await bus.publish('a', 'x'.repeat(250_000));
    await expect.poll(() => gateway.status()).toEqual({ connections: 1, subscriptions: 1 });
    expect(bus.log).toContainEqual(expect.stringContaining('it has stopped reading'));
    await healthy.events(80);
  });

  it('say why a subscription is lost, and end so that the client comes back', async () => {
    const authorize = ({ action }) => action !== 'receive' || deferred().promise;
    const { bus, url } = await startSse({ authorize, maxPrefetch: 1, ackTimeout: 20 });
    const stream = await get(`${url}?pattern=a`);
    await bus.publish('a', 1);
    expect([await stream.ended, stream.fields('event')]).toEqual([true, ['notice']]);
    expect((await stream.events(1))[0].code).toBe('OVERFLOW');
  });
});

describe('access to server-sent events', () => {
  it('is off unless asked for', async () => {
    const { url } = await startSse({ sse: false });
    expect(await statusOf(`${url}?pattern=a`)).toBe(426);
  });

  it('goes by authenticate, and by authorize for the pattern and for each message', async () => {
    const { bus, gateway, url } = await startSse({
      authenticate: ({ token, headers }) => token ?? headers.cookie,
      authorize: ({ user, channel }) => channel.startsWith(`${user}/`) && !channel.endsWith('secret'),
    });
    expect(await statusOf(`${url}?pattern=ada/*`)).toBe(401);
    expect(await statusOf(`${url}?pattern=bob/*&pattern=ada/*&token=bob`)).toBe(403);
    await expect.poll(() => gateway.status()).toEqual({ connections: 0, subscriptions: 0 });
    const streams = [
      await get(`${url}?pattern=ada/*&token=ada`),
      await get(`${url}?pattern=ada/*`, { authorization: 'Bearer ada' }),
      await get(`${url}?pattern=ada/*`, { cookie: 'ada' }),
    ];
    for (const channel of ['ada/secret', 'ada/news']) await bus.publish(channel, channel);
    for (const stream of streams) expect(dataOf(await stream.events(1))).toEqual(['ada/news']);
  });

  it('refuses a bad query with a reason in plain text', async () => {
    const { url } = await startSse({ maxSubscriptions: 2 });
    for (const query of ['', 'a/*/b', 'a%0Adata:x', '_patchbus/%23', 'a&from=then', 'a&pattern=b&from=earliest']) {
      const { status, headers } = await get(`${url}?pattern=${query}`);
      expect([status, headers['content-type'], headers['x-content-type-options']]).toEqual([
        400,
        'text/plain; charset=utf-8',
        'nosniff',
      ]);
    }
    expect(await statusOf(`${url}?pattern=a&pattern=b&pattern=c`)).toBe(429);
  });

  it('counts against maxConnections, and tells an EventSource to come back', async () => {
    const { url } = await startSse({ maxConnections: 1 });
    await get(`${url}?pattern=a`);
    expect(await statusOf(`${url}?pattern=a`)).toBe(503);
    const source = await get(`${url}?pattern=a`, { accept: 'text/event-stream' });
    expect([source.status, await source.ended, source.fields('retry').length]).toEqual([200, true, 1]);
  });

  it('gives no slot to pipelined requests, and frees that of a client which leaves early', async () => {
    const user = deferred();
    const { gateway, url } = await startSse({ authenticate: () => user.promise });
    const socket = connect(Number(new URL(url).port), '127.0.0.1');
    onTestFinished(() => void socket.destroy());
    socket.write('GET /?pattern=a HTTP/1.1\r\nHost: localhost\r\n\r\n'.repeat(5));
    await expect.poll(() => gateway.status().connections).toBe(1);
    await once(socket.end().resume(), 'close');
    user.resolve('ada');
    await expect.poll(() => gateway.status()).toEqual({ connections: 0, subscriptions: 0 });
  });

  it('refuses a name that was pointed at loopback, unless it is listed', async () => {
    const { url } = await startSse({ origins: ['https://app.example'] });
    const hosts = [
      'rebound.example',
      'localhost.rebound.example',
      'rebound.example/localhost',
      'localhost:1',
      '[::1]',
      'app.example',
    ];
    const statuses = await Promise.all(hosts.map((host) => statusOf(`${url}?pattern=a`, { host })));
    expect(statuses).toEqual([403, 403, 403, 200, 200, 200]);
    expect(await statusOf(`${url}?pattern=a`, { host: 'rebound.example', origin: 'http://rebound.example' })).toBe(403);
  });

  it('shares a stream with listed origins, and with "*" never along with cookies', async () => {
    const [listing, anybody] = [await startSse({ origins: ['https://app.example'] }), await startSse({ origins: '*' })];
    const cors = async ({ url }, origin, method) => {
      const { status, headers } = await get(`${url}?pattern=a`, { origin }, method);
      return [status, headers['access-control-allow-origin'], headers['access-control-allow-credentials']];
    };
    expect(await cors(listing, 'https://app.example')).toEqual([200, 'https://app.example', 'true']);
    expect(await cors(listing, 'https://app.example', 'OPTIONS')).toEqual([204, 'https://app.example', 'true']);
    for (const origin of ['https://other.example', 'null'])
      expect(await cors(listing, origin)).toEqual([403, undefined, undefined]);
    expect(await cors(anybody, 'https://other.example')).toEqual([200, '*', undefined]);
  });
});

describe("server-sent events on the application's server", () => {
  it('leave it every other request, keep their own from it, and leave it as it was', async () => {
    const seen = [];
    const server = createServer(({ method, url }, response) => response.end(String(seen.push(`${method} ${url}`))));
    const site = `http://127.0.0.1:${await listen(server)}`;
    const bus = await open('memory://');
    const options = { server, authorize: () => true };
    const [root, other] = [await startSse(options, bus), await startSse({ ...options, path: '/bus' }, bus)];
    const late = [];
    server.on('request', ({ method, url }) => late.push(`${method} ${url}`));
    const streams = [await get(`${site}/?pattern=a`), await get(`${site}/bus?pattern=a`)];
    for (const path of ['/', '/bus?page=2', '/bus/?pattern=a']) await get(site + path);
    await get(`${site}/bus?pattern=a`, {}, 'POST');
    await bus.publish('a', 1);
    for (const stream of streams) await stream.events(1);
    await root.gateway.close();
    await get(`${site}/?pattern=closed`);
    await get(`${site}/bus?pattern=open`);
    await other.gateway.close();
    expect(seen).toEqual([
      'GET /',
      'GET /bus?page=2',
      'GET /bus/?pattern=a',
      'POST /bus?pattern=a',
      'GET /?pattern=closed',
    ]);
    expect([late, Object.hasOwn(server, 'emit')]).toEqual([seen, false]);
  });

  it('leave a later wrapper of emit in place, and work under it again', async () => {
    const server = createServer((_request, response) => response.end('page'));
    const url = `http://127.0.0.1:${await listen(server)}/?pattern=a`;
    const options = { server, authorize: () => true };
    const first = await startSse(options);
    const inner = server.emit;
    const wrapper = (...args) => inner.apply(server, args);
    server.emit = wrapper;
    await first.gateway.close();
    expect(await (await fetch(url)).text()).toBe('page');
    await startSse(options);
    expect((await get(url)).headers['content-type']).toMatch(/^text\/event-stream/);
    expect(server.emit).toBe(wrapper);
  });
});
