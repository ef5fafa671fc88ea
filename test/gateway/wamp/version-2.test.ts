import { deferred } from 'patchbus/adapter';
import { expose, remote } from 'patchbus/services';
import { describe, expect, it } from 'vitest';
import { arrived, collect, dataOf, failureOf, range } from '../fixture.js';
import { joined, raw, startWamp, version1, version2 } from './clients.js';

describe('WAMP 2', () => {
  it('calls an exposed service, with keyword arguments as a last object', async () => {
    const { bus, gateway } = await startWamp();
    await expose(bus, 'calc', { add: (a, b) => a + b, echo: (...args) => args });
    const client = await version2(gateway.url);
    expect((await client.call('calc.add', [1, 2])).argsList).toEqual([3]);
    expect((await client.call('calc.echo', { argsList: [1], argsDict: { b: 2 } })).argsList).toEqual([[1, { b: 2 }]]);
    expect((await client.call('calc.echo')).argsList).toEqual([[]]);
    for (const name of ['calc.missing', 'nobody']) {
      expect((await failureOf(client.call(name))).errorUri).toBe('wamp.error.no_such_procedure');
    }
  });

  it('hands every shape of payload from one client to another unchanged, and plainly to the bus', async () => {
    const { bus, gateway } = await startWamp();
    const [ada, bob, onBus] = [await joined(gateway.url), await joined(gateway.url), await collect(bus, 'a/b')];
    bob.send(32, 1, {}, 'a.b');
    bob.send(64, 2, {}, 'echo');
    await bob.next(65);
    const shapes = [
      [],
      [[1]],
      [[[1, 2]]],
      [[1, 2]],
      [[], { a: 1 }],
      [[{ a: 1 }]],
      [[1], { a: 1 }],
      [[null]],
      [['\0AQI=']],
      [['']],
    ];
    for (const [index, shape] of shapes.entries()) {
      ada.send(16, index + 1, { acknowledge: true }, 'a.b', ...shape);
      const [, , publication] = await ada.next(17, index);
      expect(await bob.next(36, index)).toEqual([36, (await bob.next(33))[2], publication, {}, ...shape]);
      ada.send(48, index + 100, {}, 'echo', ...shape);
      const [, invocation, , , ...payload] = await bob.next(68, index);
      bob.send(70, invocation, {}, ...payload);
      expect(await ada.next(50, index)).toEqual([50, index + 100, {}, ...shape]);
    }
    const plain = [undefined, 1, [1, 2], [1, 2], { a: 1 }, { a: 1 }, [1, { a: 1 }], null, Uint8Array.of(1, 2), ''];
    expect(dataOf(onBus)).toEqual(plain);
  });

  it('confirms a subscription before its retained event, and gives one id to a repeated one', async () => {
    const { bus, gateway } = await startWamp();
    await bus.publish('state', 'on', { retain: true });
    const client = await joined(gateway.url);
    for (const request of [1, 2]) client.send(32, request, {}, 'state');
    for (const request of [3, 4]) client.send(34, request, 1);
    await client.next(8);
    expect(client.messages[1]).toEqual([33, 1, 1]);
    expect([client.all(33)[1], client.all(36).length, client.all(35)]).toEqual([[33, 2, 1], 1, [[35, 3]]]);
    expect(client.all(8)[0].slice(0, 5)).toEqual([8, 34, 4, {}, 'wamp.error.no_such_subscription']);
    expect(gateway.status().subscriptions).toBe(0);
  });

  it('answers the bus, a remote proxy, version 1 and itself with a registered procedure', async () => {
    const { bus, gateway } = await startWamp();
    const client = await version2(gateway.url);
    await client.register('calc.add', ({ argsList: [a, b = 0] }) => ({ argsList: [a + b] }));
    expect([
      (await bus.request('calc/add', [1, 2])).data,
      (await bus.request('calc/add', 4)).data,
      await remote(bus, 'calc').add(2, 3),
      await (await version1(gateway.url)).ask('http://host/wamp/calc#add', 3, 3),
      (await client.call('calc.add', [3, 4])).argsList[0],
      dataOf(await bus.requestMany('calc/add', [4, 4]).toArray()),
    ]).toEqual([3, 4, 5, 6, 7, [8]]);
    const garbled = await failureOf(bus.request('calc/add', Buffer.from('{'), { contentType: 'application/json' }));
    expect(garbled.cause.code).toBe('patchbus.error.decode');
    await client.unregister('calc.add');
    expect((await failureOf(bus.request('calc/add', []))).code).toBe('NO_RESPONDER');
  });

  it("passes a callee's error on whole to a WAMP caller, and as REMOTE to the bus", async () => {
    const { bus, gateway } = await startWamp();
    const [callee, caller] = [await version2(gateway.url), await version2(gateway.url)];
    await callee.register('buy', () => {
      throw { error: 'shop.sold_out', argsList: ['None left', 2], argsDict: { item: 'tea' } };
    });
    const whole = { errorUri: 'shop.sold_out', argsList: ['None left', 2], argsDict: { item: 'tea' } };
    expect(await failureOf(caller.call('buy'))).toMatchObject(whole);
    const { code, cause } = await failureOf(bus.request('buy', []));
    expect([code, cause.code, cause.message]).toEqual(['REMOTE', 'shop.sold_out', 'None left']);
  });

  it('lets a callee finish after it unregisters, and fails the call at once if it leaves', async () => {
    const { bus, gateway } = await startWamp();
    const callee = await joined(gateway.url);
    for (const [index, name] of ['a', 'b', 'a'].entries()) callee.send(64, index + 1, {}, name);
    await callee.next(65, 1);
    expect((await callee.next(8))[4]).toBe('wamp.error.procedure_already_exists');
    const [finished, abandoned] = [bus.request('a', []), failureOf(bus.request('b', []))];
    await callee.next(68, 1);
    callee.send(66, 4, 1);
    await callee.next(67);
    callee.send(70, 999, {}, ['for nobody']);
    callee.send(70, callee.all(68).find(([, , registration]) => registration === 1)[1], {}, ['done']);
    expect((await finished).data).toBe('done');
    await expect.poll(() => gateway.status().subscriptions).toBe(1);
    callee.ws.terminate();
    expect((await abandoned).cause.code).toBe('wamp.error.canceled');
  });

  it('frees the prefetch slot of an invocation that is never answered, and shares calls among callees', async () => {
    const { bus, gateway } = await startWamp({ maxPrefetch: 1 });
    const [silent, other] = [await joined(gateway.url), await joined(gateway.url)];
    silent.send(64, 1, {}, 'a');
    await silent.next(65);
    expect((await failureOf(bus.request('a', [], { timeout: 50 }))).code).toBe('TIMEOUT');
    other.send(64, 1, {}, 'a');
    await other.next(65);
    const answers = range(2).map((index) => bus.request('a', [index]));
    for (const [client, index] of [
      [silent, 1],
      [other, 0],
    ])
      client.send(70, (await client.next(68, index))[1], {}, [index]);
    expect(dataOf(await Promise.all(answers)).sort()).toEqual([0, 1]);
  });

  it("applies a call's own timeout, and aborts the responder's work when the caller leaves", async () => {
    const { bus, gateway } = await startWamp();
    const signals = [];
    await bus.respond('slow', ({ data, signal }) => {
      if (data[0]) signals.push(signal);
      return deferred().promise;
    });
    const client = await joined(gateway.url);
    client.send(48, 1, { timeout: 20 }, 'slow');
    expect((await client.next(8))[4]).toBe('wamp.error.timeout');
    client.send(48, 2, { timeout: 600_000 }, 'slow', [true]);
    await arrived(signals, 1);
    client.ws.terminate();
    await expect.poll(() => signals[0].aborted).toBe(true);
  });

  it('refuses bad URIs, data without a JSON form, and options that it could only get wrong', async () => {
    const { gateway } = await startWamp();
    const client = await joined(gateway.url);
    const uris = ['', 'a..b', '.a', 'a b', 'a/b', 'a.*', 'a.#', '+', '_patchbus.reply.x', 'a\u0000'];
    for (const uri of uris) for (const type of [16, 32, 48, 64]) client.send(type, 1, { acknowledge: true }, uri);
    await client.next(8, uris.length * 4 - 1);
    expect(
      new Set(
        client.messages
          .splice(0)
          .slice(1)
          .map((error) => error[4]),
      ),
    ).toEqual(new Set(['wamp.error.invalid_uri']));
    client.send(32, 1, { match: 'prefix' }, 'a');
    client.send(16, 2, { acknowledge: true, eligible_authrole: ['admin'] }, 'a');
    client.send(16, 3, { acknowledge: true, eligible: 'me' }, 'a');
    client.ws.send(`[48,4,{},"a",[${'['.repeat(100_000)}${']'.repeat(100_000)}]]`);
    await client.next(8, 3);
    expect(
      client
        .all(8)
        .map((error) => `${error[2]} ${error[4]}`)
        .sort(),
    ).toEqual([
      ...[1, 2, 3].map((request) => `${request} wamp.error.option_not_allowed`),
      '4 wamp.error.invalid_argument',
    ]);
  });

  it('keeps to its realm, and answers a goodbye', async () => {
    const { gateway } = await startWamp({ wamp: { realm: 'realm1' } });
    const [outsider, member] = [await raw(gateway.url, 'wamp.2.json'), await joined(gateway.url)];
    outsider.send(1, 'elsewhere', {});
    member.send(6, {}, 'wamp.close.close_realm');
    expect([await outsider.closed, await member.closed]).toEqual([4401, 1000]);
    expect([outsider.messages[0][2], member.messages[1][2]]).toEqual([
      'wamp.error.no_such_realm',
      'wamp.close.goodbye_and_out',
    ]);
  });
});
