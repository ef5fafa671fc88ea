import { expose } from 'patchbus/services';
import { describe, expect, it } from 'vitest';
import { arrived, collect, dataOf, failureOf, range } from '../fixture.js';
import { raw, startWamp, version1 } from './clients.js';

const calculator = {
  add: (a, b) => a + b,
  nothing() {},
  divide() {
    throw Object.assign(new RangeError('No dividing by zero'), { code: 'ZERO' });
  },
};

describe('WAMP 1', () => {
  it('calls an exposed service by URI, by prefix and by name, with or without the subprotocol', async () => {
    const { bus, gateway } = await startWamp();
    await expose(bus, 'calc', calculator);
    for (const protocols of [['wamp'], []]) {
      const client = await version1(gateway.url, protocols);
      client.prefix('calc', 'http://host/wamp/calc#');
      const names = ['http://host/wamp/calc#add', 'calc:add', 'https://other:8443/calc/add', 'calc/add'];
      expect(await Promise.all(names.map((name, index) => client.ask(name, index, 10)))).toEqual([10, 11, 12, 13]);
      expect(await client.ask('calc:nothing')).toBeNull();
    }
  });

  it('tells a caller what went wrong', async () => {
    const { bus, gateway } = await startWamp({ wamp: { callTimeout: 300 } });
    await expose(bus, 'calc', calculator);
    await bus.respond('slow', () => new Promise(() => {}));
    const client = await version1(gateway.url);
    expect(await failureOf(client.ask('calc#divide'))).toMatchObject({
      uri: 'wamp.error.runtime_error',
      message: 'No dividing by zero',
      details: { name: 'RangeError', code: 'ZERO' },
    });
    const uriOf = async (name) => (await failureOf(client.ask(name))).uri;
    for (const name of ['calc#constructor', 'nobody']) expect(await uriOf(name)).toBe('wamp.error.no_such_procedure');
    expect(await uriOf('slow')).toBe('wamp.error.timeout');
    const bad = [
      'http://host/',
      'a/+',
      'a#b#c',
      'a%2F%23',
      '%zz',
      'a%0Ab',
      'http://h/wamp/_patchbus/reply/x',
      'a'.repeat(3000),
    ];
    for (const name of bad) expect(await uriOf(name), name).toBe('wamp.error.invalid_uri');
  });

  it('carries events both ways, until it unsubscribes', async () => {
    const { bus, gateway } = await startWamp();
    const client = await version1(gateway.url);
    client.prefix('news', 'http://host/wamp/news#');
    const [events, onBus] = [await client.follow('news:today'), await collect(bus, 'news/today')];
    await bus.publish('news/today', '{', { contentType: 'application/json' });
    await bus.publish('news/today', Buffer.from('{'), { contentType: 'application/json' });
    await bus.publish('news/today', Uint8Array.of(1, 2));
    client.publish('news:today', { from: 'client' });
    expect(await arrived(events, 3)).toEqual(['{', '\0AQI=', { from: 'client' }]);
    expect(bus.log).toContainEqual(expect.stringContaining('missed a message'));
    const last = (await arrived(onBus, 4))[3];
    expect([last.data, last.headers]).toEqual([{ from: 'client' }, { 'wamp-session': client.sessionId }]);
    client.unsubscribe('http://host/wamp/news#today');
    await expect.poll(() => gateway.status().subscriptions).toBe(0);
  });

  it('keeps the order of what is sent before the welcome, however slow the hooks are', async () => {
    const slowly = (value) => new Promise((resolve) => setTimeout(resolve, value === true ? 5 : 50, value));
    const { gateway } = await startWamp({ authenticate: () => slowly('ada'), authorize: () => slowly(true) });
    const client = await raw(gateway.url, 'wamp');
    for (const _ of range(2)) client.send(5, 'a');
    for (const index of range(50)) client.send(7, 'a', index);
    await client.next(8, 49);
    expect(client.messages).toEqual([[0, expect.any(String), 1, 'patchbus'], ...range(50).map((n) => [8, 'a', n])]);
  });

  it('publishes what a client sent just before it left', async () => {
    const { bus, gateway } = await startWamp();
    const [received, client] = [await collect(bus, 'a'), await version1(gateway.url)];
    for (const index of range(100)) client.publish('a', index);
    client.socket.close();
    expect(dataOf(await arrived(received, 100))).toEqual(range(100));
  });

  it('bounds its prefixes', async () => {
    const { gateway } = await startWamp();
    const [many, long] = [await version1(gateway.url), await raw(gateway.url, 'wamp')];
    const closed = new Promise((resolve) => many.socket.on('close', resolve));
    for (const index of range(200)) many.prefix(`p${index % 100}`, 'a#');
    await many.settled();
    many.prefix('one-more', 'a#');
    long.send(1, 'p', 'a'.repeat(3000));
    expect([await closed, await long.closed]).toEqual([4400, 4400]);
  });
});
