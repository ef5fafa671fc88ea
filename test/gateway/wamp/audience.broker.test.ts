import { bridge, EventAdmin } from 'patchbus';
import { serve } from 'patchbus/gateway';
import { expose } from 'patchbus/services';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import { startMosquitto, startProxy } from '../../support/harness/index.js';
import { arrived, codeOf, collect, open } from '../fixture.js';
import { joined, startWamp, version1, version2 } from './clients.js';

const broker = await startMosquitto();
afterAll(() => broker?.dispose());

describe.skipIf(!broker)('WAMP through two gateways on one Mosquitto', () => {
  async function room(topic) {
    const [near, far] = [await startWamp({}, await open(broker.url)), await startWamp({}, await open(broker.url))];
    const [ada, bob, cy] = [
      await version1(near.gateway.url),
      await version1(far.gateway.url),
      await version2(far.gateway.url),
    ];
    const heard = [await ada.follow(topic), await bob.follow(topic), await cy.follow(topic)];
    const untilEnd = async () => {
      for (const events of heard) await expect.poll(() => events.flat().at(-1)).toEqual({ end: true });
      return heard.map((events) => events.flat().slice(0, -1));
    };
    return { near, ada, bob, cy, ids: [ada.sessionId, bob.sessionId, cy.getSessionId()], untilEnd };
  }

  it("applies a version 1 publisher's lists", async () => {
    const { ada, ids, untilEnd } = await room('one');
    ada.publish('one', 'all');
    ada.publish('one', 'others', true);
    ada.publish('one', 'not bob', [ids[1]]);
    ada.publish('one', 'cy', [ids[1]], [ids[1], String(ids[2])]);
    ada.publish('one', 'nobody', [], []);
    ada.publish('one', { end: true });
    expect(await untilEnd()).toEqual([
      ['all', 'not bob'],
      ['all', 'others'],
      ['all', 'others', 'not bob', 'cy'],
    ]);
  });

  it("applies a version 2 publisher's lists, and leaves it out unless it asks", async () => {
    const { near, cy, ids, untilEnd } = await room('two');
    await cy.publish('two', 'others');
    await cy.publish('two', 'not ada', { exclude: [Number(ids[0])] });
    await cy.publish('two', 'ada', { eligible: [Number(ids[0])] });
    // wampy leaves `exclude_me: false` out of its message.
    const dee = await joined(near.gateway.url);
    dee.send(32, 1, {}, 'two');
    dee.send(16, 2, { exclude_me: false }, 'two', [{ end: true }]);
    expect((await dee.next(36))[4]).toEqual([{ end: true }]);
    expect(await untilEnd()).toEqual([['others', 'ada'], ['others', 'not ada'], []]);
  });

  it("applies a local event's lists, hides them, and shows nobody an event whose list is garbled", async () => {
    const { near, ids, untilEnd } = await room('three');
    const events = new EventAdmin();
    onTestFinished(() => events.close());
    await near.bus.publish('three', 'by header', { headers: { 'wamp-eligible': JSON.stringify([ids[1]]) } });
    await near.bus.publish('three', 'garbled', { headers: { 'wamp-exclude': '[' } });
    await bridge(events, near.bus, { outbound: ['three'] });
    events.postEvent('three', { n: 1, 'wamp-eligible': [ids[0], ids[2]] });
    events.postEvent('three', { n: 2, 'wamp-exclude': [ids[0]] });
    events.postEvent('three', { n: 3, 'wamp-eligible': ids[0] });
    events.postEvent('three', { end: true });
    expect(await untilEnd()).toEqual([[{ n: 1 }], ['by header', { n: 2 }], [{ n: 1 }, { n: 2 }]]);
  });

  it('carries calls to a service and to a callee on the other gateway', async () => {
    const { near, ada, cy } = await room('four');
    await expose(near.bus, 'calc', { add: (a, b) => a + b });
    await cy.register('page.double', async ({ argsList: [n] }) => ({
      argsList: (await cy.call('calc.add', [n, n])).argsList,
    }));
    expect(await ada.ask('page#double', 21)).toBe(42);
  });

  it('disconnects clients without a goodbye while the broker is unreachable', async () => {
    const proxy = await startProxy(broker.url);
    onTestFinished(() => proxy.close());
    const client = await joined((await startWamp({}, await open(proxy.url))).gateway.url);
    proxy.cut();
    expect([await client.closed, client.messages.length]).toEqual([1013, 1]);
  });

  it('is UNSUPPORTED on a broker without headers', async () => {
    expect(await codeOf(serve(await open(`${broker.url}?version=3.1.1`), { wamp: true }))).toBe('UNSUPPORTED');
  });
});

describe('the id of a WAMP session', () => {
  it('reaches the application as it joins and leaves, and a hook that fails harms nobody', async () => {
    const seen = [];
    const onJoin = (session) => Promise.reject(new Error(`no room after ${seen.push(session)}`));
    const { bus, gateway } = await startWamp({ wamp: { onJoin, onLeave: (session) => seen.push(session) } });
    const [ada, bob] = [await version1(`${gateway.url}?token=ada`), await version2(`${gateway.url}?token=bob`)];
    expect(seen).toEqual([
      { id: ada.sessionId, user: 'ada', version: 1 },
      { id: String(bob.getSessionId()), user: 'bob', version: 2 },
    ]);
    await bob.disconnect();
    expect((await arrived(seen, 3))[2]).toBe(seen[1]);
    expect(bus.errors.map(({ message }) => message)).toEqual([1, 2].map((n) => expect.stringContaining(`after ${n}`)));
  });

  it('comes with its calls, and cannot be claimed by another client', async () => {
    const { bus, gateway, as } = await startWamp();
    await bus.respond('who', ({ headers }) => headers['wamp-session'] ?? 'nobody');
    const [ada, eve, events] = [await version1(gateway.url), await as('eve'), await collect(bus, 'said')];
    const headers = { 'wamp-session': ada.sessionId };
    await eve.publish('said', 1, { headers });
    expect([await ada.ask('who'), (await eve.request('who', 1, { headers })).data]).toEqual([ada.sessionId, 'nobody']);
    expect((await arrived(events, 1))[0].headers).toEqual({});
  });
});
