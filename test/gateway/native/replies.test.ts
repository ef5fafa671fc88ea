import { inspect } from 'node:util';
import { relay } from 'patchbus';
import { deferred } from 'patchbus/adapter';
import { describe, expect, it } from 'vitest';
import { arrived, codeOf, collect, dataOf, failureOf, open, range, start } from '../fixture.js';
import { RawClient } from './raw-client.js';

/** A server-side responder that holds each request until `release`. */
async function holding(bus, channel) {
  const requests = [];
  const release = deferred();
  await bus.respond(channel, (request) => requests.push(request) && release.promise.then(() => request.data));
  return { requests, release: release.resolve };
}

describe("a client's replies", () => {
  it('reach nobody else, even one that uses the same inbox and correlation id', async () => {
    const { bus, gateway } = await start();
    const { requests, release } = await holding(bus, 'echo');
    const clients = [await RawClient.connect(gateway.url), await RawClient.connect(gateway.url)];
    const replyTo = '_patchbus/reply/same';
    for (const [index, client] of clients.entries()) {
      await client.consume({ role: 'inbox', pattern: replyTo });
      await client.call({ type: 'send', kind: 'request', channel: 'echo', replyTo, correlationId: 'same' }, `${index}`);
    }
    const spy = await RawClient.connect(gateway.url);
    await spy.consume({ role: 'inbox', pattern: (await arrived(requests, 2))[0].replyTo });
    await spy.consume({ pattern: '#' });
    release();
    for (const client of clients) await client.frame({ type: 'deliver' });
    for (const client of [...clients, spy]) await client.call({ type: 'send', channel: '_patchbus/control/none' });
    const bodies = [...clients, spy].map((one) => one.matching({ type: 'deliver' }).map(({ body }) => String(body)));
    expect(bodies).toEqual([['0'], ['1'], []]);
  });

  it('cannot be forged or cancelled by a subscriber, even one that has learnt the real address', async () => {
    const { bus, gateway, as } = await start();
    const { requests, release } = await holding(bus, 'echo');
    const spy = await RawClient.connect(gateway.url);
    await spy.consume({ pattern: 'echo' });
    const replies = [bus.request('echo', 'real'), (await as('ada')).request('echo', 'real', { correlationId: 'mine' })];

    await spy.frame({ type: 'deliver' }, 1);
    for (const seen of spy.matching({ type: 'deliver' })) {
      expect([seen.replyTo, seen.correlationId, seen.headers]).toEqual([undefined, undefined, {}]);
    }
    for (const { replyTo, correlationId } of await arrived(requests, 2)) {
      await spy.call({ type: 'send', kind: 'reply', channel: replyTo, correlationId }, 'forged');
      await spy.call({ type: 'send', channel: replyTo, correlationId }, 'forged');
      const cancel = JSON.stringify({ id: correlationId, cancel: true });
      await spy.call({ type: 'send', channel: '_patchbus/control/echo' }, cancel);
    }
    expect(requests.map(({ signal }) => signal.aborted)).toEqual([false, false]);
    release();
    expect(dataOf(await Promise.all(replies))).toEqual(['real', 'real']);
  });

  it('cannot be forged on a chosen reply channel by one who may publish there', async () => {
    const { bus, gateway } = await start();
    const { requests, release } = await holding(bus, 'echo');
    const reply = bus.request('echo', 'real', { replyTo: 'replies', correlationId: 'known' });
    await arrived(requests, 1);
    const forger = await RawClient.connect(gateway.url);
    expect((await forger.call({ type: 'send', channel: 'replies', correlationId: 'known' }, 'forged')).type).toBe('ok');
    release();
    expect((await reply).data).toBe('real');
  });

  it('go only where the request that it was given says, and only until it has settled that', async () => {
    const { bus, gateway } = await start();
    const observed = await collect(bus, 'ask');
    const [responder, other] = [await RawClient.connect(gateway.url), await RawClient.connect(gateway.url)];
    await responder.consume({ role: 'responder', pattern: 'ask' });
    const replies = [];
    const collecting = bus.requestMany('ask', 1, { count: 2 }).forEach(({ data }) => void replies.push(data));
    const { replyTo, tag, headers, correlationId } = await responder.frame({ type: 'deliver' });
    const [real] = await arrived(observed, 1);
    expect(inspect([replyTo, headers, correlationId])).not.toContain(real.correlationId);
    expect(replyTo).not.toBe(real.replyTo);

    const answer = (client, text) => client.call({ type: 'send', kind: 'reply', channel: replyTo }, text);
    await answer(other, 'by another client');
    await answer(responder, 'in time');
    responder.send({ type: 'ack', tags: [tag] });
    await answer(responder, 'after the ack');
    await bus.close({ timeout: 0 });
    await failureOf(collecting);
    expect(replies).toEqual(['in time']);
  });

  it("cannot impersonate another responder's", async () => {
    const { bus, gateway } = await start();
    const release = deferred();
    const stream = async function* () {
      yield 'first';
      yield await release.promise;
    };
    await bus.respond('ask', stream, { broadcast: true });
    const [requester, forger] = [await RawClient.connect(gateway.url), await RawClient.connect(gateway.url)];
    await forger.consume({ role: 'responder', pattern: 'ask' });
    const replyTo = '_patchbus/reply/me';
    await requester.consume({ role: 'inbox', pattern: replyTo });
    const headers = { 'patchbus-request': '{"id":"r","timeout":600000,"window":9}' };
    await requester.call({ type: 'send', kind: 'request', channel: 'ask', replyTo, correlationId: 'r', headers });
    const metadataOf = async (index) =>
      JSON.parse((await requester.frame({ type: 'deliver' }, index)).headers['patchbus-reply']);
    const genuine = await metadataOf(0);

    const forged = { 'patchbus-reply': JSON.stringify({ ...genuine, seq: 1 }) };
    const channel = (await forger.frame({ type: 'deliver' })).replyTo;
    await forger.call({ type: 'send', kind: 'reply', channel, headers: forged });
    expect((await metadataOf(1)).from).not.toBe(genuine.from);
    release.resolve('second');
  });

  it('take a chosen replyTo only where the client may publish, also after that right has gone', async () => {
    const allowed = new Set(['mine']);
    const { bus, as } = await start({
      authorize: ({ action, channel }) => action === 'request' || allowed.has(channel),
    });
    await bus.respond('echo', ({ data }) => data);
    const reached = await collect(bus, '+', { filter: ({ channel }) => channel !== 'echo' });
    const ada = await as('ada');
    expect(await codeOf(ada.request('echo', 'drop tables', { replyTo: 'admin' }))).toBe('AUTH');
    expect((await ada.request('echo', 'fine', { replyTo: 'mine' })).data).toBe('fine');
    allowed.clear();
    expect(await codeOf(ada.request('echo', 'again', { replyTo: 'mine' }))).toBe('AUTH');
    expect(dataOf(await arrived(reached, 1))).toEqual(['fine']);
  });
});

describe('requests through a gateway', () => {
  it('are shared by responders on the server and on clients', async () => {
    const { bus, as } = await start();
    await bus.respond('who', () => 'server');
    await (await as('ada')).respond('who', () => 'ada');
    for (const requester of [bus, await as('bob')]) {
      const names = dataOf(await Promise.all(range(20).map(() => requester.request('who'))));
      expect(new Set(names)).toEqual(new Set(['server', 'ada']));
    }
  });

  it('go to another responder when the one that got them may not receive them', async () => {
    const { bus, as } = await start({ authorize: ({ channel }) => channel !== 'svc/admin' });
    await (await as('ada')).respond('svc/+', () => 'ada');
    await bus.respond('svc/+', () => 'server');
    expect(dataOf(await Promise.all(range(10).map(() => bus.request('svc/admin'))))).toEqual(Array(10).fill('server'));
  });

  it('go to another responder when a client dies while handling one', async () => {
    const { bus, gateway } = await start();
    const dying = await RawClient.connect(gateway.url);
    await dying.consume({ role: 'responder', pattern: 'ask', group: 'patchbus-responders' });
    const reply = bus.request('ask');
    await dying.frame({ type: 'deliver' });
    await bus.respond('ask', () => 'successor');
    dying.ws.terminate();
    expect((await reply).data).toBe('successor');
  });

  it('show a responder on either side the correlation id that the requester chose', async () => {
    const { bus, as } = await start();
    const ada = await as('ada');
    await bus.respond('server', ({ correlationId }) => correlationId);
    await ada.respond('client', ({ correlationId }) => correlationId);
    const options = { correlationId: 'order-7' };
    const replies = [await ada.request('server', 1, options), await bus.request('client', 1, options)];
    expect(dataOf(replies)).toEqual(['order-7', 'order-7']);
  });

  it.each([
    [true, 'far'],
    [false, 'TIMEOUT'],
  ])("are answered through a client's relay only if it may respond: %s", async (mayRespond, outcome) => {
    const { bus, as } = await start({ authorize: ({ action }) => action !== 'respond' || mayRespond });
    const far = await open('memory://');
    await far.respond('ask', () => 'far');
    await relay(await as('ada'), far, [{ channels: 'ask' }]);
    const reply = bus.request('ask', 1, { timeout: mayRespond ? 20_000 : 300 });
    expect(
      await reply.then(
        ({ data }) => data,
        ({ code }) => code,
      ),
    ).toBe(outcome);
    await expect.poll(() => far.status().counters.handled).toBe(1);
  });

  it('are cancelled when their client goes', async () => {
    const { bus, as } = await start();
    const { requests, release } = await holding(bus, 'slow');
    const ada = await as('ada');
    const reply = failureOf(ada.request('slow', 1, { timeout: 600_000 }));
    const [{ signal }] = await arrived(requests, 1);
    await ada.close({ timeout: 0 });
    await reply;
    await expect.poll(() => signal.aborted).toBe(true);
    release();
  });

  it("take a second reply when the client's middleware has dropped the first", async () => {
    const { bus, as } = await start();
    for (const name of ['one', 'two']) await bus.respond('who', () => name, { broadcast: true });
    const ada = await as('ada');
    let replies = 0;
    ada.use({ incoming: (_message, next) => (++replies > 1 ? next() : undefined) });
    await ada.request('who');
    expect(replies).toBe(2);
  });
});
