import { connect } from 'patchbus';
import { deferred } from 'patchbus/adapter';
import { memory } from 'patchbus/memory';
import { describe, expect, it } from 'vitest';
import { arrived, codeOf, codesOf, collect, dataOf, failureOf, open, range, start } from './fixture.js';
import { RawClient, upgradeStatus } from './native/raw-client.js';

const KIB = 1024;
const MIB = 1024 * KIB;

describe('the limit on a frame', () => {
  it('fails a larger publish with TOO_LARGE, and keeps the connection', async () => {
    const { as } = await start({ maxFrameBytes: 2000 });
    const ada = await as('ada');
    const received = await collect(ada, 'a');
    const error = await failureOf(ada.publish('a', 'ü'.repeat(1000)));
    expect([error.code, error.message]).toEqual(['TOO_LARGE', expect.stringContaining('"maxFrameBytes"')]);
    expect(await codeOf(ada.publish('a', 'x'.repeat(2000), { delivery: 'at-most-once' }))).toBe('TOO_LARGE');
    await ada.publish('a', 'x'.repeat(1700));
    await arrived(received, 1);
    expect(ada.errors).toEqual([]);
  });

  it('closes a connection that ignores it, or sends a frame in endless tiny pieces', async () => {
    const { gateway } = await start();
    const large = await RawClient.connect(gateway.url);
    large.send({ type: 'send', ref: 1, channel: 'a' }, Buffer.alloc(MIB));
    expect((await large.closed).code).toBe(1009);
    const fragmented = await RawClient.connect(gateway.url);
    for (const _ of range(20_000)) fragmented.ws.send(' ', { fin: false });
    expect((await fragmented.closed).code).toBe(1008);
  });

  it('is far lower until a client is authenticated', async () => {
    const { gateway } = await start({ accessTimeout: 600_000 });
    const unauthenticated = await RawClient.open(gateway.url);
    unauthenticated.ws.send(' '.repeat(40 * KIB), { fin: false });
    expect((await unauthenticated.closed).code).toBe(1006);
  });

  it("limits a body to the bus's own maxMessageBytes in both directions, and says so", async () => {
    const broker = memory();
    const { as } = await start({}, await open(broker, { maxMessageBytes: 100 }));
    const ada = await as('ada');
    expect(await codeOf(ada.publish('a', 'x'.repeat(101)))).toBe('TOO_LARGE');
    const received = await collect(ada, 'a', { prefetch: 1 });
    const direct = await open(broker);
    for (const text of ['x'.repeat(101), 'small']) await direct.publish('a', text);
    expect([dataOf(await arrived(received, 1)), codesOf(ada.errors)]).toEqual([['small'], ['TOO_LARGE']]);
  });

  it("keeps a group's message that is too large for its client, instead of breaking the socket with it", async () => {
    const { bus, as } = await start({}, await open(memory(), { maxMessageBytes: 64 * MIB }));
    const ada = await as('ada');
    const received = await collect(ada, 'a', { group: 'g' });
    const kept = await collect(bus, 'dead-letter/patchbus-client-g');
    for (const data of [new Uint8Array(18 * MIB), 'small']) await bus.publish('a', data);
    expect([dataOf(await arrived(received, 1)), codesOf(ada.errors)]).toEqual([['small'], ['TOO_LARGE']]);
    expect((await arrived(kept, 1))[0].body.length).toBe(18 * MIB);
  });

  it('cannot be bypassed with compression, which the gateway does not agree to', async () => {
    const { gateway } = await start();
    expect((await RawClient.connect(gateway.url, {}, { perMessageDeflate: true })).ws.extensions).toBe('');
  });
});

describe('the limits on counts', () => {
  it('refuses a subscription or responder past maxSubscriptions, until one has closed', async () => {
    const { gateway, as } = await start({ maxSubscriptions: 2 });
    const ada = await as('ada');
    const [first] = [await ada.subscribe('a', () => {}), await ada.respond('b', () => 1)];
    expect([await codeOf(collect(ada, 'c')), await codeOf(ada.respond('c', () => 1))]).toEqual([
      'OVERFLOW',
      'OVERFLOW',
    ]);
    expect((await ada.request('b')).data).toBe(1);
    await collect(await as('bob'), 'c');
    await first.close();
    await collect(ada, 'c');
    expect(gateway.status()).toEqual({ connections: 2, subscriptions: 3 });
  });

  it('counts consumers that are still starting, and those for replies and cancellations', async () => {
    const { gateway } = await start({ maxSubscriptions: 3, authorize: async () => true });
    const client = await RawClient.connect(gateway.url);
    const opened = async (role, prefix) => {
      const calls = range(70).map((index) => client.call({ type: 'consume', role, pattern: prefix + index }));
      return (await Promise.all(calls)).filter(({ type }) => type === 'ok').length;
    };
    client.ws.setMaxListeners(0);
    expect([
      await opened('subscriber', 'a'),
      await opened('control', '_patchbus/control/'),
      await opened('inbox', 'a'),
    ]).toEqual([3, 3, 64]);
  });

  it('refuses a client past maxConnections, counting those that have not said hello', async () => {
    const { gateway, as } = await start({ maxConnections: 2 });
    await as('ada');
    const silent = await RawClient.open(gateway.url);
    expect([await upgradeStatus(gateway.url), await codeOf(connect(gateway.url))]).toEqual([503, 'CONNECTION']);
    silent.ws.close();
    await expect.poll(() => gateway.status().connections).toBe(1);
    await as('bob');
  });

  it('refuses a request past maxRequests, and counts none that is answered, cancelled or failed', async () => {
    const { bus, as } = await start({ maxRequests: 2 });
    const release = deferred();
    await bus.respond('a', ({ data }) => (data === 'slow' ? release.promise : data));
    const ada = await as('ada');
    for (const value of range(50)) {
      await ada.request('a', value);
      await ada.requestMany('a', value).toArray();
      expect(await codeOf(ada.request('nobody'))).toBe('NO_RESPONDER');
    }
    const controller = new AbortController();
    const slow = [ada.request('a', 'slow'), failureOf(ada.request('a', 'slow', { signal: controller.signal }))];
    expect(await codeOf(ada.request('a', 1))).toBe('OVERFLOW');
    controller.abort();
    await ada.request('a', 1);
    release.resolve();
    await Promise.all(slow);
  });

  it('lowers a prefetch to maxPrefetch', async () => {
    const { bus, gateway } = await start({ maxPrefetch: 3 });
    const client = await RawClient.connect(gateway.url);
    await client.consume({ pattern: 'a', prefetch: 1000 });
    for (const value of range(10)) await bus.publish('a', value);
    await client.call({ type: 'send', channel: 'nowhere' });
    expect(client.matching({ type: 'deliver' })).toHaveLength(3);
  });
});

describe('a slow client', () => {
  it('is cut off when it stops reading, while the others get everything, and its group loses nothing', async () => {
    const { bus, gateway, as } = await start({ maxUnsentBytes: MIB });
    const stuck = await RawClient.connect(gateway.url);
    await stuck.consume({ pattern: 'a', group: 'g' });
    stuck.ws.pause();
    const healthy = await collect(await as('ada'), 'a');
    for (const _ of range(60)) await bus.publish('a', new Uint8Array(512 * KIB));
    await arrived(healthy, 60);
    await expect.poll(() => gateway.status()).toEqual({ connections: 1, subscriptions: 1 });
    expect(bus.log.join()).toMatch(/cut off.*stopped reading/);
    await arrived(await collect(bus, 'a', { group: 'patchbus-client-g' }), 60);
  });

  it('is not cut off for a backlog far beyond maxUnsentBytes as long as it reads', async () => {
    const { bus, as } = await start({ maxUnsentBytes: 64 * KIB });
    const ada = await as('ada');
    await ada.declare('a', { group: 'g' });
    for (const _ of range(60)) await bus.publish('a', new Uint8Array(512 * KIB));
    await arrived(await collect(ada, 'a', { group: 'g' }), 60);
    expect(ada.errors).toEqual([]);
  });

  it('is cut off at once when it holds more than maxHeldBytes unacknowledged', async () => {
    const { bus, gateway } = await start({ maxHeldBytes: 100 * KIB });
    const client = await RawClient.connect(gateway.url);
    await client.consume({ pattern: 'a' });
    for (const tag of range(20).map((index) => index + 1)) {
      await bus.publish('a', new Uint8Array(30 * KIB));
      await client.frame({ tag });
      client.send({ type: 'ack', tags: [tag] });
      await client.call({ type: 'send', channel: 'nowhere' });
    }
    for (const _ of range(4)) await bus.publish('a', new Uint8Array(30 * KIB));
    expect(await client.closed).toEqual({ code: 4408, reason: expect.stringMatching(/lower prefetch/) });
  });

  it('is cut off when replies that it does not read pass maxHeldBytes', async () => {
    const { bus, gateway } = await start({ maxHeldBytes: MIB });
    await bus.respond('big', () => new Uint8Array(MIB / 2));
    const client = await RawClient.connect(gateway.url);
    const replyTo = '_patchbus/reply/me';
    await client.consume({ role: 'inbox', pattern: replyTo });
    client.ws.pause();
    for (const ref of range(60)) {
      client.send({ type: 'send', ref, kind: 'request', channel: 'big', replyTo, correlationId: `${ref}` });
    }
    await expect.poll(() => bus.log.join()).toMatch(/too much is unsent/);
  });

  it('loses the backlog of a subscription that acknowledges nothing, and cannot fill the broker with it', async () => {
    const { bus, as } = await start({ ackTimeout: 200 }, await open(memory({ maxQueued: 10 })));
    const ada = await as('ada');
    const held = await collect(ada, 'a', { ack: 'manual', prefetch: 1 });
    const grouped = await collect(ada, 'b', { ack: 'manual', prefetch: 1, group: 'g' });
    await bus.publish('b', 'long job');
    await Promise.all(range(10).map((value) => bus.publish('a', value)));
    expect((await arrived(ada.errors, 1))[0]).toMatchObject({
      code: 'OVERFLOW',
      message: expect.stringMatching(/nothing was acknowledged/),
    });

    await expect.poll(() => ada.status().subscriptions.map(({ state }) => state)).toEqual(['active', 'active']);
    await Promise.all(range(10).map(() => bus.publish('a', 'later')));
    expect([dataOf(await arrived(held, 2)).slice(0, 2), dataOf(grouped)]).toEqual([[0, 'later'], ['long job']]);
    expect(ada.status().counters.reconnects).toBe(0);
  });
});
