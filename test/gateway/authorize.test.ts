import { setTimeout as sleep } from 'node:timers/promises';
import { inspect } from 'node:util';
import { deferred } from 'patchbus/adapter';
import { describe, expect, it } from 'vitest';
import { arrived, codeOf, codesOf, collect, dataOf, failureOf, range, start } from './fixture.js';
import { RawClient } from './native/raw-client.js';

describe('authorize', () => {
  it('is asked for each action, with the user and the pattern as given, and again for each delivery', async () => {
    const asked = [];
    const { as } = await start({ authorize: (access) => asked.push(access) > 0 });
    const ada = await as('ada');
    const received = await collect(ada, 'news/*', { group: 'readers' });
    await ada.publish('news/today', 1);
    await arrived(received, 1);
    await ada.declare('jobs/+', { group: 'workers' });
    await ada.respond('math/+', () => 1);
    await ada.request('math/one');
    expect(asked).toEqual(
      [
        { action: 'subscribe', channel: 'news/*', group: 'readers' },
        { action: 'publish', channel: 'news/today' },
        { action: 'receive', channel: 'news/today' },
        { action: 'subscribe', channel: 'jobs/+', group: 'workers' },
        { action: 'respond', channel: 'math/+' },
        { action: 'respond', channel: 'math/+' },
        { action: 'request', channel: 'math/one' },
        { action: 'receive', channel: 'math/one' },
      ].map((access) => ({ user: 'ada', ...access })),
    );
  });

  it('makes each refused call fail with AUTH, does nothing of it, and keeps the connection', async () => {
    const { bus, as } = await start({ authorize: ({ channel }) => channel === 'open' });
    const everything = await collect(bus, '#');
    const ada = await as('ada');
    const calls = [
      ada.publish('secret', 1),
      ada.subscribe('secret', () => {}),
      ada.declare('secret', { group: 'g' }),
      ada.request('secret'),
      ada.request('secret', 1, { delivery: 'at-most-once' }),
      ada.respond('secret', () => {}),
    ];
    for (const error of await Promise.all(calls.map(failureOf))) {
      expect([error.code, error.message]).toEqual(['AUTH', expect.stringContaining('"secret"')]);
    }
    await ada.publish('secret', 1, { delivery: 'at-most-once' });
    await ada.publish('open', 2);
    expect(dataOf(await arrived(everything, 1))).toEqual([2]);
    expect([codesOf(ada.errors), ada.status().subscriptions]).toEqual([['AUTH'], []]);
  });

  it.each([1, 'yes', {}, undefined])('allows only on exactly true: %s', async (answer) => {
    const { as } = await start({ authorize: ({ channel }) => (channel === 'now' ? answer : Promise.resolve(answer)) });
    const ada = await as('ada');
    expect([await codeOf(ada.publish('now', 1)), await codeOf(ada.publish('later', 1))]).toEqual(['AUTH', 'AUTH']);
  });

  it('lets a wildcard reveal nothing forbidden: live, retained, replayed, or to a responder', async () => {
    const { bus, gateway } = await start({ authorize: ({ channel }) => !channel.startsWith('secret') });
    await bus.publish('secret/retained', 1, { retain: true });
    const client = await RawClient.connect(gateway.url);
    await client.consume({ pattern: '#', prefetch: 2 });
    await client.consume({ pattern: '+/+', from: 'earliest', prefetch: 2 });
    await client.consume({ pattern: '#', role: 'responder', prefetch: 2 });
    await client.consume({ pattern: '_patchbus/control/#', role: 'control' });
    await bus.respond('secret/ask', async function* () {
      yield* range(100);
    });
    await bus.requestMany('secret/ask', 1, { count: 50 }).toArray();
    for (const value of range(10)) await bus.publish('secret/live', value);
    await bus.publish('open/last', 1);

    await client.frame({ type: 'deliver' }, 2);
    const deliveries = client.matching({ type: 'deliver' }).map(({ channel, tag }) => [channel, tag]);
    expect(deliveries).toEqual([1, 2, 3].map((tag) => ['open/last', tag]));
    expect(inspect(client.frames)).not.toMatch(/secret|_patchbus/);
  });

  it('takes a right away from a running subscription', async () => {
    const { bus, as } = await start({ authorize: ({ action }) => action !== 'receive' || allowed.shift() });
    const allowed = [true, false, true];
    const received = await collect(await as('ada'), 'a');
    for (const value of range(3)) await bus.publish('a', value);
    expect(dataOf(await arrived(received, 2))).toEqual([0, 2]);
  });

  it('needs the right to publish for a retained request', async () => {
    const { bus, gateway } = await start({ authorize: ({ action }) => action === 'request' });
    await bus.respond('a', () => 1);
    const client = await RawClient.connect(gateway.url);
    const request = { type: 'send', kind: 'request', channel: 'a', replyTo: '_patchbus/reply/me', correlationId: 'c' };
    await client.consume({ role: 'inbox', pattern: request.replyTo });
    expect((await client.call(request)).type).toBe('ok');
    expect((await client.call({ ...request, retain: true })).code).toBe('AUTH');
  });

  it('refuses when it throws, rejects or does not answer, reports that, and tells the client nothing', async () => {
    const failures = {
      throws: () => JSON.parse('database password'),
      rejects: () => Promise.reject(new Error('database password')),
      hangs: () => new Promise(() => {}),
    };
    const { bus, as } = await start({ accessTimeout: 1500, authorize: ({ channel }) => failures[channel]?.() ?? true });
    const ada = await as('ada');
    const errors = await Promise.all(Object.keys(failures).map((channel) => failureOf(ada.publish(channel, 1))));
    expect([codesOf(errors), codesOf(bus.errors)]).toEqual(Array(2).fill(['AUTH', 'AUTH', 'AUTH']));
    expect(inspect(errors, { depth: 9 })).not.toMatch(/database/);
    expect(bus.errors[1].message).toMatch(/"authorize" failed.*"rejects".*database password/);
    await ada.publish('fine', 1);
  });

  it('keeps the order both ways when its answers come out of order', async () => {
    let calls = 0;
    const { as } = await start({ authorize: () => (++calls % 3 === 0 ? true : sleep((calls * 7) % 13, true)) });
    const ada = await as('ada');
    const received = await collect(ada, 'a');
    await Promise.all(range(600).map((value) => ada.publish('a', value)));
    expect(dataOf(await arrived(received, 600))).toEqual(range(600));
  });

  it('stops reading from a client while it is behind, without taking that for silence, and loses nothing', async () => {
    const release = deferred();
    let pending = 0;
    const authorize = ({ user }) => user === 'ada' || (++pending && release.promise);
    const { bus, gateway, as } = await start({ authorize, heartbeat: 300, accessTimeout: 600_000 });
    const received = await collect(bus, 'flood');
    const client = await RawClient.connect(gateway.url);
    const text = (value) => String(value).padEnd(200);
    for (const ref of range(5000)) client.send({ type: 'send', ref, channel: 'flood' }, text(ref));
    await expect.poll(() => pending).toBeGreaterThanOrEqual(1024);
    await client.frame({ type: 'heartbeat' }, client.matching({ type: 'heartbeat' }).length + 5);
    await (await as('ada')).publish('other', 1);
    // What one read of the socket held is processed before the pause takes effect.
    expect(pending).toBeLessThan(2000);

    release.resolve(true);
    expect(dataOf(await arrived(received, 5000))).toEqual(range(5000));
  });
});
