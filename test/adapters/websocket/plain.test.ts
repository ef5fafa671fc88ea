import { inspect } from 'node:util';
import { connect, relay } from 'patchbus';
import { deferred } from 'patchbus/adapter';
import { websocket } from 'patchbus/websocket';
import { describe, expect, it, onTestFinished } from 'vitest';
import {
  arrived,
  codeOf,
  codesOf,
  collect,
  dataOf,
  failureOf,
  open,
  range,
  reconnected,
  start,
} from '../../gateway/fixture.js';
import { startProxy } from '../../support/harness/index.js';
import { thirdPartyServer } from './third-party-server.js';

const feed = (url, plain = {}, options = {}) =>
  websocket({ url, plain: { channel: 'feed/ticks', ...plain }, ...options });

describe('a plain feed', () => {
  it('gives each frame as a message to every subscription: JSON, text or bytes', async () => {
    const server = await thirdPartyServer();
    const bus = await open(feed(server.url));
    const received = [await collect(bus, 'feed/ticks'), await collect(bus, 'feed/*')];
    for (const frame of ['{"price":7}', 'grüße', '', Buffer.from('{}')]) server.sockets[0].send(frame);
    for (const messages of received) {
      expect(dataOf(await arrived(messages, 4))).toEqual([{ price: 7 }, 'grüße', '', Uint8Array.of(123, 125)]);
      expect(messages[0].channel).toBe('feed/ticks');
    }
  });

  it('sends a publish as one bare frame, text as text and bytes as binary', async () => {
    const server = await thirdPartyServer();
    const bus = await open(feed(server.url));
    const values = [{ op: 'buy' }, 'grüße', Uint8Array.of(65, 66), null];
    await Promise.all(values.map((value) => bus.publish('feed/ticks', value)));
    await bus.close();
    expect(await arrived(server.frames, 4)).toEqual(['{"op":"buy"}', 'grüße', [65, 66], 'null']);
    expect(server.requests[0].headers).not.toHaveProperty('sec-websocket-extensions');
  });

  it('sends bytes whole that come through a relay or a gateway', async () => {
    const server = await thirdPartyServer();
    const [source, bus] = [await open('memory://'), await open(feed(server.url))];
    await relay(source, bus, [{ channels: 'feed/ticks' }]);
    await source.publish('feed/ticks', Uint8Array.of(65, 66));
    await source.publish('feed/ticks', Uint8Array.of(255, 0), { contentType: 'image/png' });
    await source.publish('feed/ticks', 'grüße');
    await arrived(server.frames, 3);
    await (await (await start({}, bus)).as('ada')).publish('feed/ticks', Uint8Array.of(254, 1));
    expect(await arrived(server.frames, 4)).toEqual([[65, 66], [255, 0], 'grüße', [254, 1]]);
  });

  it('keeps the frames that arrive before the subscription, at first and after a reconnection', async () => {
    const server = await thirdPartyServer((ws) => ws.send(`snapshot ${server.sockets.length}`));
    const heard = deferred();
    const bus = await open(
      feed(server.url, { onOpen: () => server.sockets.at(-1).once('pong', heard.resolve).ping() }),
    );
    await heard.promise;
    const received = await Promise.all(range(2).map(() => collect(bus, 'feed/ticks')));
    server.sockets[0].terminate();
    for (const messages of received) expect(dataOf(await arrived(messages, 2))).toEqual(['snapshot 1', 'snapshot 2']);
  });

  it('runs onOpen on every connection, ahead of the publishes that wait', async () => {
    const server = await thirdPartyServer();
    let count = 0;
    const onOpen = async ({ send }) => {
      await Promise.resolve();
      send({ subscribe: ++count });
      send(Uint8Array.of(count));
    };
    const bus = await open(feed(server.url, { onOpen }));
    await arrived(server.frames, 2);
    const published = deferred();
    bus.on('state', (state) => state === 'reconnecting' && published.resolve(bus.publish('feed/ticks', 'waited')));
    server.sockets[0].close(1012);
    await published.promise;
    expect(await arrived(server.frames, 5)).toEqual(['{"subscribe":1}', [1], '{"subscribe":2}', [2], 'waited']);
  });

  it('lets a hook keep its send, which does nothing once that connection has gone', async () => {
    const server = await thirdPartyServer();
    const sends = [];
    const bus = await open(feed(server.url, { onOpen: ({ send }) => sends.push(send) }));
    server.sockets[0].terminate();
    await reconnected(bus);
    for (const [index, send] of sends.entries()) send(`on connection ${index + 1}`);
    expect(await arrived(server.frames, 1)).toEqual(['on connection 2']);
  });

  it('fails the attempt, and leaves nothing open, when onOpen throws or hangs', async () => {
    const server = await thirdPartyServer();
    const error = await failureOf(connect(feed(server.url, { onOpen: () => JSON.parse('{') })));
    expect([error.code, error.message]).toEqual(['CONNECTION', expect.stringContaining('"onOpen"')]);
    const hanging = feed(server.url, { onOpen: () => new Promise(() => {}) });
    expect(await codeOf(connect(hanging, { connectTimeout: 500 }))).toBe('CONNECTION');
    await expect.poll(() => server.sockets.filter((ws) => ws.readyState !== ws.CLOSED)).toEqual([]);
  });

  it('says UNSUPPORTED to all that it cannot do', async () => {
    const server = await thirdPartyServer();
    const bus = await open(feed(server.url));
    const channel = 'feed/ticks';
    const calls = [
      bus.publish('other', 1),
      bus.subscribe('other/#', () => {}),
      ...[{ headers: { a: 'b' } }, { key: 'k' }, { retain: true }, { ttl: 9 }, { delivery: 'at-least-once' }].map(
        (options) => bus.publish(channel, 1, options),
      ),
      ...[{ group: 'g' }, { from: 'earliest' }, { deadLetter: 'dead' }].map((options) =>
        collect(bus, channel, options),
      ),
      bus.declare(channel, { group: 'g' }),
      bus.request(channel),
      bus.respond(channel, () => 1),
    ];
    expect(await Promise.all(calls.map(codeOf))).toEqual(calls.map(() => 'UNSUPPORTED'));
    expect(server.frames).toEqual([]);
  });

  it("passes on the URL's path and query, an @ included, with subprotocols and credentials, and shows none", async () => {
    const server = await thirdPartyServer();
    const path = '/hush/btc@trade?token=hush&a=b+c';
    const buses = [
      await open(feed(server.url + path, { protocols: ['ticker.v2'] }, { token: 'hush', headers: { 'x-app': 'a' } })),
      await open(feed(server.url.replace('//', '//ada:hu%73h@'))),
    ];
    const [first, second] = server.requests;
    expect([first.url, server.sockets[0].protocol, first.headers['x-app']]).toEqual([path, 'ticker.v2', 'a']);
    expect([first.headers.authorization, second.headers.authorization]).toEqual([
      'Bearer hush',
      `Basic ${btoa('ada:hush')}`,
    ]);
    expect(inspect(buses.map((bus) => bus.status()))).not.toMatch(/hush/);
  });

  it('holds the server back for a slow handler, loses nothing, and does not take that for silence', async () => {
    const server = await thirdPartyServer();
    const bus = await open(feed(server.url, { maxQueued: 40, idleTimeout: 600 }));
    const release = deferred();
    const received = [];
    await bus.subscribe('feed/ticks', ({ data }) => received.push(data) && release.promise, { prefetch: 2 });
    for (const value of range(1000)) server.sockets[0].send(String(value).padEnd(30_000));
    await arrived(received, 1);
    // Time passing is the condition: the pause has to outlast the idle timeout.
    await new Promise((resolve) => setTimeout(resolve, 1000));
    expect([server.sockets[0].bufferedAmount > 0, bus.status().subscriptions[0].waiting]).toEqual([true, 1]);
    release.resolve();
    expect([await arrived(received, 1000), bus.errors]).toEqual([range(1000), []]);
  });

  it("drops a slow subscription's oldest frames, and says so once, when another keeps up", async () => {
    const server = await thirdPartyServer();
    const bus = await open(feed(server.url, { maxQueued: 10 }));
    const release = deferred();
    const slow = [];
    await bus.subscribe('feed/ticks', ({ data }) => slow.push(data) && release.promise, { prefetch: 1 });
    const quick = await collect(bus, 'feed/ticks');
    for (const value of range(100)) server.sockets[0].send(String(value));
    expect(dataOf(await arrived(quick, 100))).toEqual(range(100));
    release.resolve();
    await bus.close();
    expect(bus.status().counters.dropped).toBe(100 - slow.length);
    expect([slow, codesOf(bus.errors)]).toEqual([[0, ...range(100).slice(90)], ['OVERFLOW']]);
  });

  it('makes publishes wait while the server does not read', async () => {
    const server = await thirdPartyServer((ws) => ws.removeAllListeners('message').pause());
    const bus = await open(feed(server.url));
    const megabyte = new Uint8Array(1024 * 1024);
    const outcomes = await Promise.allSettled(
      range(40).map(() => bus.publish('feed/ticks', megabyte, { timeout: 500 })),
    );
    expect(outcomes.at(-1).reason.code).toBe('TIMEOUT');
    server.sockets[0].resume();
    await bus.publish('feed/ticks', 'again');
  });

  it('keeps a quiet feed alive with pings, and reconnects when it has gone silent', async () => {
    let pings = 0;
    const server = await thirdPartyServer((ws) => ws.on('ping', () => pings++));
    const proxy = await startProxy(server.url);
    onTestFinished(() => proxy.close());
    const bus = await open(feed(proxy.url, { idleTimeout: 750 }));
    await expect.poll(() => pings).toBeGreaterThan(4);
    expect(bus.errors).toEqual([]);
    proxy.stall({ onlyOpen: true });
    await reconnected(bus);
  });

  it('does not read a frame beyond maxMessageBytes, and reconnects', async () => {
    const server = await thirdPartyServer();
    const bus = await open(feed(server.url), { maxMessageBytes: 100 });
    const received = await collect(bus, 'feed/ticks');
    server.sockets[0].send('x'.repeat(101));
    await reconnected(bus);
    expect([received, bus.errors[0].message]).toEqual([[], expect.stringMatching(/Max payload size exceeded/)]);
  });
});
