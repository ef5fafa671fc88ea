import fc from 'fast-check';
import { deferred } from 'patchbus/adapter';
import { serve } from 'patchbus/gateway';
import { describe, expect, it } from 'vitest';
import { arrived, collect, dataOf, failureOf, open, range, start } from '../fixture.js';
import { upgradeStatus } from '../native/raw-client.js';
import { joined, raw, startWamp, version1, version2 } from './clients.js';

describe('access through WAMP', () => {
  it('is off unless asked for, and checks its options', async () => {
    const { gateway } = await start();
    for (const offer of [['wamp'], ['wamp.2.json'], []]) expect(await upgradeStatus(gateway.url, offer)).toBe(400);
    const { message } = await failureOf(serve(await open('memory://'), { wamp: { relam: 'a' } }));
    expect(message).toContain('Did you mean "realm"?');
  });

  it('refuses pages of other origins, other serializers, and clients past maxConnections', async () => {
    const { gateway } = await startWamp({ maxConnections: 1 });
    for (const offer of [['wamp'], ['wamp.2.json'], []]) {
      expect(await upgradeStatus(gateway.url, offer, { origin: 'https://elsewhere.example' })).toBe(403);
    }
    expect(await upgradeStatus(gateway.url, ['wamp.2.cbor'])).toBe(400);
    await version1(gateway.url);
    expect(await upgradeStatus(gateway.url, ['wamp'])).toBe(503);
  });

  it('takes a token from the header, the query or a ticket, and lets nobody else do anything', async () => {
    const { bus, gateway } = await startWamp({ authenticate: ({ token }) => token === 'a+b=' });
    const received = await collect(bus, '#');
    const ticket = (secret) => ({ authid: 'ada', authmethods: ['ticket'], onChallenge: () => secret });
    expect((await failureOf(version2(gateway.url, ticket('wrong')))).errorUri).toBe('wamp.error.not_authorized');
    const [one, two] = [await raw(gateway.url, 'wamp'), await raw(gateway.url, 'wamp.2.json')];
    one.send(7, 'a', 'sneaked in');
    two.send(1, 'realm1', {});
    two.send(16, 1, {}, 'a', ['sneaked in']);
    expect([await one.closed, await two.closed, one.messages]).toEqual([4401, 4401, []]);
    await (await raw(gateway.url, 'wamp', { headers: { authorization: 'Bearer a+b=' } })).next(0);
    await version1(`${gateway.url}?token=a+b=`);
    await (await version2(gateway.url, ticket('a+b='))).publish('a', 'let in');
    expect(dataOf(await arrived(received, 1))).toEqual(['let in']);
  });

  it('asks authorize about channels, and again before each delivery', async () => {
    const asked = [];
    const authorize = ({ user, action, channel }) =>
      asked.push(`${user} ${action} ${channel}`) && channel === 'open/a' && !shut;
    let shut = false;
    const { bus, gateway } = await startWamp({ authorize });
    const client = await version2(`${gateway.url}?token=ada`);
    for (const verb of ['publish', 'call', 'subscribe', 'register']) {
      const argument = verb === 'publish' || verb === 'call' ? [1] : () => {};
      expect((await failureOf(client[verb]('shut.a', argument))).errorUri).toBe('wamp.error.not_authorized');
    }
    expect(asked).toEqual(['publish', 'request', 'subscribe', 'respond'].map((action) => `ada ${action} shut/a`));
    const old = await version1(gateway.url);
    old.publish('http://host/wamp/shut#a', 1);
    const heard = [await client.follow('open.a'), await old.follow('open#a')];
    expect(bus.log).toContainEqual(expect.stringContaining(`'publish' on "shut/a"`));
    shut = true;
    await bus.publish('open/a', 'withheld');
    await expect.poll(() => asked.filter((one) => one.includes('receive')).length).toBe(2);
    shut = false;
    await bus.publish('open/a', 'shown');
    for (const events of heard) expect((await arrived(events, 1)).flat()).toEqual(['shown']);
  });
});

describe('the limits on a WAMP client', () => {
  it('count its subscriptions, registrations and calls', async () => {
    const { bus, gateway } = await startWamp({ maxSubscriptions: 1, maxRequests: 1 });
    await bus.respond('slow', () => deferred().promise);
    const client = await joined(gateway.url);
    for (const [index, type] of [32, 32, 64].entries()) client.send(type, index + 1, {}, `a${index}`);
    for (const request of [4, 5]) client.send(48, request, {}, 'slow');
    client.send(34, 6, 1);
    client.send(32, 7, {}, 'a1');
    await client.next(33, 1);
    await client.next(8, 2);
    expect(
      client
        .all(8)
        .map((error) => `${error[2]} ${error[4]}`)
        .sort(),
    ).toEqual([2, 3, 5].map((n) => `${n} patchbus.error.overflow`));
  });

  it('end a connection that says no hello, or sends too much before or after it', async () => {
    const { gateway } = await startWamp({ maxFrameBytes: 100_000 });
    const silent = await raw((await startWamp({ accessTimeout: 50 })).gateway.url, 'wamp.2.json');
    const [unauthenticated, member] = [await raw(gateway.url, 'wamp.2.json'), await joined(gateway.url)];
    unauthenticated.ws.send('x'.repeat(50_000), { fin: false });
    member.send(16, 1, { acknowledge: true }, 'a', ['x'.repeat(50_000)]);
    await member.next(17);
    member.send(16, 2, {}, 'a', ['x'.repeat(100_000)]);
    expect(await Promise.all([silent.closed, unauthenticated.closed, member.closed])).toEqual([4408, 1006, 1009]);
  });

  it('cut off one that stops reading, and keep serving the others', async () => {
    const { bus, gateway } = await startWamp({ maxUnsentBytes: 100_000 });
    const [stuck, healthy] = [await version1(gateway.url), await version1(gateway.url)];
    const [, heard] = [await stuck.follow('a'), await healthy.follow('a')];
    stuck.socket.pause();
    for (const _ of range(80)) await bus.publish('a', 'x'.repeat(250_000));
    await expect.poll(() => gateway.status().subscriptions).toBe(1);
    expect(bus.log).toContainEqual(expect.stringContaining('it has stopped reading'));
    await arrived(heard, 80);
  });

  it('abort a session that breaks the protocol, and carry out nothing after that', async () => {
    const { bus, gateway } = await startWamp();
    const received = await collect(bus, 'a');
    for (const frame of [
      '{',
      '{}',
      '[]',
      '[99]',
      '[1,"again",{}]',
      '[32,"1",{},"a"]',
      '[48,1,{},"a",{}]',
      Buffer.from('[6,{},"a"]'),
    ]) {
      const client = await joined(gateway.url);
      client.ws.send(frame);
      client.send(16, 1, {}, 'a');
      expect([await client.closed, client.messages[1][2]]).toEqual([4400, 'wamp.error.protocol_violation']);
    }
    expect(received).toEqual([]);
  });

  it('withstand random messages, and leave nothing behind', async () => {
    const { bus, gateway } = await startWamp();
    const uri = fc.oneof(fc.constantFrom('a', 'a.b', 'p:b', '__proto__'), fc.string());
    const options = fc.dictionary(
      fc.constantFrom('exclude', 'eligible', 'timeout', 'acknowledge', 'exclude_me'),
      fc.jsonValue(),
    );
    const [id, args] = [fc.integer({ min: 1, max: 3 }), fc.array(fc.jsonValue())];
    const junk = fc.tuple(fc.nat(70), fc.jsonValue(), fc.jsonValue());
    const shapes = {
      wamp: [fc.tuple(fc.constantFrom(1, 2, 5, 6, 7), uri, uri), fc.tuple(fc.constant(7), uri, fc.jsonValue())],
      'wamp.2.json': [
        fc.tuple(fc.constantFrom(16, 32, 48, 64), id, options, uri, args),
        fc.tuple(fc.constantFrom(34, 66), id, id),
        fc.tuple(fc.constant(70), id, options, args),
        fc.tuple(fc.constant(8), fc.constant(68), id, options, uri, args),
      ],
    };
    for (const [protocol, valid] of Object.entries(shapes)) {
      const scripts = fc.sample(fc.tuple(fc.array(fc.oneof(...valid), { minLength: 20 }), junk), {
        seed: 8,
        numRuns: 12,
      });
      const run = async ([messages, last]) => {
        const client = protocol === 'wamp' ? await raw(gateway.url, protocol) : await joined(gateway.url);
        for (const message of [...messages, last, [99]]) client.send(...message);
        expect(await client.closed).not.toBe(1011);
      };
      await Promise.all(scripts.map(run));
    }
    await expect.poll(() => gateway.status()).toEqual({ connections: 0, subscriptions: 0 });
    expect(bus.errors).toEqual([]);
  });
});

it('closing the gateway lets a WAMP call finish, and then says goodbye', async () => {
  const { bus, gateway } = await startWamp();
  const [begun, result] = [deferred(), deferred()];
  await bus.respond('slow', () => begun.resolve() ?? result.promise);
  const client = await joined(gateway.url);
  client.send(48, 1, {}, 'slow');
  await begun.promise;
  const closing = gateway.close({ timeout: 30_000 });
  result.resolve('done');
  await closing;
  expect(await client.closed).toBe(1001);
  expect(client.messages.slice(1)).toEqual([
    [50, 1, {}, ['done']],
    [6, expect.anything(), 'wamp.close.system_shutdown'],
  ]);
});
