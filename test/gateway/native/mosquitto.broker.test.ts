import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { inspect } from 'node:util';
import { relay } from 'patchbus';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import { startMosquitto, startProxy } from '../../support/harness/index.js';
import { arrived, codeOf, codesOf, collect, dataOf, failureOf, open, range, reconnected, start } from '../fixture.js';
import { RawClient, upgradeStatus } from './raw-client.js';

const broker = await startMosquitto({
  users: { app: 'secret' },
  acl: 'user app\ntopic deny locked\ntopic readwrite #',
});
afterAll(() => broker?.dispose());

describe.skipIf(!broker)('Mosquitto behind a gateway', () => {
  it('refuses $share/, which would join a server-side group', async () => {
    const { gateway, as } = await start({}, await open(broker.url));
    expect(await codeOf(collect(await as('ada'), '$share/billing/orders'))).toBe('INVALID_CHANNEL');
    const client = await RawClient.connect(gateway.url);
    const answer = await client.call({ type: 'consume', role: 'responder', pattern: '$share/billing/#' });
    expect(answer.code).toBe('INVALID_CHANNEL');
  });

  it('passes on what the broker lacks, and enforces that', async () => {
    const { bus, gateway, as } = await start({}, await open(`${broker.url}?version=3.1.1`));
    const ada = await as('ada');
    expect(ada.status().capabilities).toEqual(bus.status().capabilities);
    expect(await codeOf(ada.request('a'))).toBe('UNSUPPORTED');
    const received = await collect(ada, 'old');
    await ada.publish('old', { still: 'works' });
    expect(dataOf(await arrived(received, 1))).toEqual([{ still: 'works' }]);
    const client = await RawClient.connect(gateway.url);
    expect((await client.call({ type: 'send', channel: 'a', key: 'k' })).code).toBe('UNSUPPORTED');
  });

  it("carries a client's failures, streams, cancellations and relayed replies over a broker without confirms", async () => {
    const { as } = await start({}, await open(`${broker.url}?qos=0`));
    const [requester, responder, far] = [await as('ada'), await as('bob'), await open('memory://')];
    const [failing, counting, waiting, relayed] = range(4).map(() => randomUUID());
    await responder.respond(failing, () => Promise.reject(new Error('no stock')));
    await responder.respond(counting, async function* () {
      yield* range(200);
    });
    const signals = [];
    await responder.respond(waiting, ({ signal }) => signals.push(signal) && once(signal, 'abort'));
    await far.respond(relayed, () => 'from afar');
    await relay(responder, far, [{ channels: relayed }]);

    expect(await codeOf(requester.request(failing))).toBe('REMOTE');
    expect(dataOf(await requester.requestMany(counting).toArray())).toEqual(range(200));
    expect((await requester.request(relayed)).data).toBe('from afar');
    const stop = new AbortController();
    const asking = requester.request(waiting, 1, { signal: stop.signal, timeout: 600_000 });
    await arrived(signals, 1);
    stop.abort('enough');
    await expect(asking).rejects.toBe('enough');
    await expect.poll(() => signals[0].aborted).toBe(true);
  });

  it("tells a client the code of the broker's refusal, and neither that nor a responder's error names it", async () => {
    const { bus, as } = await start({}, await open(broker.url));
    await bus.respond('nested', () => bus.declare('a', { group: 'g' }));
    const ada = await as('ada');
    const errors = [
      await failureOf(ada.publish('a', 1, { headers: { a: '\n' } })),
      await failureOf(ada.request('nested')),
      // Last, since Mosquitto 2.0.11 closes the connection after this refusal.
      await failureOf(ada.publish('locked', 1)),
    ];
    expect([codesOf(errors), bus.errors[0].code]).toEqual([['UNSUPPORTED', 'REMOTE', 'AUTH'], 'AUTH']);
    expect(errors[1].message).toMatch(/at the broker does not support declare/);
    expect(inspect(errors, { depth: 9 })).not.toMatch(new RegExp(`mqtt:|:${broker.port}|secret`));
  });

  it("offers groups only with a stable clientId, under which a dead client's message comes back", async () => {
    const name = randomUUID();
    const withoutId = await start({}, await open(broker.url));
    expect(await codeOf(collect(await withoutId.as('ada'), name, { group: 'g' }))).toBe('UNSUPPORTED');

    const { bus, gateway, as } = await start({}, await open(broker.url, { clientId: name }));
    const dying = await RawClient.connect(gateway.url);
    await dying.consume({ pattern: name, group: 'g' });
    await bus.publish(name, 'half done');
    await dying.frame({ type: 'deliver' });
    dying.ws.terminate();
    await expect.poll(() => gateway.status().connections).toBe(0);
    expect(dataOf(await arrived(await collect(await as('successor'), name, { group: 'g' }), 1))).toEqual(['half done']);
  });

  it('keeps a message that a member may not receive as a dead letter, since MQTT cannot requeue it', async () => {
    const name = randomUUID();
    const authorize = ({ channel }) => !channel.endsWith('secret');
    const { bus, as } = await start({ authorize }, await open(broker.url, { clientId: name }));
    const kept = await collect(bus, 'dead-letter/patchbus-client-staff');
    const received = await collect(await as('intern'), `${name}/+`, { group: 'staff', prefetch: 1 });
    for (const job of ['secret', 'open']) await bus.publish(`${name}/${job}`, job);
    expect([dataOf(await arrived(received, 1)), dataOf(await arrived(kept, 1))]).toEqual([['open'], ['secret']]);
    expect(codesOf(bus.errors)).toEqual(['REJECTED']);
  });

  it('has its clients fail their requests, hold their publishes and come back while the broker is away', async () => {
    const name = randomUUID();
    const proxy = await startProxy(broker);
    onTestFinished(() => proxy.close());
    const { bus, gateway, as } = await start({}, await open(proxy.url));
    const ada = await as('ada');
    const received = await collect(ada, name);
    await ada.respond(`${name}/echo`, ({ data }) => data);
    const asked = await collect(bus, `${name}/unanswered`);
    const hanging = failureOf(ada.request(`${name}/unanswered`, 1, { timeout: 600_000 }));
    await arrived(asked, 1);

    proxy.refuse();
    proxy.cut();
    expect((await hanging).code).toBe('CONNECTION');
    await expect.poll(() => ada.status().state).toBe('reconnecting');
    expect(await upgradeStatus(gateway.url)).toBe(503);
    const published = Promise.all(range(20).map((value) => ada.publish(name, value)));
    proxy.refuse(false);
    await Promise.all([published, reconnected(ada)]);
    expect(dataOf(await arrived(received, 20))).toEqual(range(20));
    expect((await ada.request(`${name}/echo`, 'back')).data).toBe('back');
    expect(inspect([await hanging, ada.errors], { depth: 9 })).not.toMatch(new RegExp(`mqtt:|:${proxy.port}`));
  });
});
