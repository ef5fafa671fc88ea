import { describe, expect, it } from 'vitest';
import { arrived, collect, dataOf, failureOf, range, start } from '../fixture.js';
import { binaryFrame, RawClient, upgradeStatus } from './raw-client.js';

const JSON_TYPE = 'application/json';

describe('a client written from the protocol page', () => {
  it('is welcomed with the capabilities and the limits', async () => {
    const { bus, gateway } = await start({ authenticate: ({ token }) => token === 'sesame' });
    const client = await RawClient.connect(gateway.url, { authorization: 'Bearer sesame' });
    expect(client.ws.protocol).toBe('patchbus.v1');
    expect(client.welcome).toMatchObject({
      capabilities: bus.status().capabilities,
      heartbeat: 15_000,
      sendWindow: 256,
      maxFrameBytes: 1_048_576,
      maxSubscriptions: 100,
      maxPrefetch: 1000,
      maxRequests: 1000,
    });
  });

  it('publishes and receives bytes as bytes, with their metadata', async () => {
    const { bus, gateway } = await start();
    const client = await RawClient.connect(gateway.url);
    const atServer = await collect(bus, 'files/+');
    const consumer = await client.consume({ pattern: 'files/*' });
    const bytes = Buffer.of(0, 255, 254, 10);
    const metadata = { channel: 'files/a', headers: { from: 'räw' }, key: 'k', id: 'i', contentType: 'image/png' };
    expect(await client.call({ type: 'send', ...metadata }, bytes)).toEqual({ type: 'ok', ref: 2 });

    expect(await client.frame({ type: 'deliver' })).toEqual({
      type: 'deliver',
      consumer,
      tag: 1,
      requeue: true,
      ...metadata,
      body: bytes,
    });
    expect((await arrived(atServer, 1))[0]).toMatchObject({ ...metadata, body: new Uint8Array(bytes) });
  });

  it('is given no more than prefetch, until it acknowledges or requeues', async () => {
    const { bus, gateway } = await start();
    const client = await RawClient.connect(gateway.url);
    await client.consume({ pattern: 'jobs', group: 'workers', prefetch: 2 });
    for (const job of range(4)) await bus.publish('jobs', job);
    await client.call({ type: 'send', channel: 'nowhere' });
    const bodies = () => client.matching({ type: 'deliver' }).map(({ body }) => String(body));
    expect(bodies()).toEqual(['0', '1']);

    client.send({ type: 'requeue', tags: [2] });
    expect(await client.frame({ tag: 3 })).toMatchObject({ redeliveries: 1 });
    client.send({ type: 'ack', tags: [1, 3, 2, 99] });
    await expect.poll(bodies).toEqual(['0', '1', '1', '2', '3']);
  });

  it('declares a group, stops and closes its consumer, and leaves the rest to the group', async () => {
    const { bus, gateway, as } = await start();
    const client = await RawClient.connect(gateway.url);
    await client.call({ type: 'declare', pattern: 'jobs', group: 'workers' });
    for (const job of range(3)) await bus.publish('jobs', job);
    const consumer = await client.consume({ pattern: 'jobs', group: 'workers', prefetch: 2 });
    await client.frame({ tag: 2 });
    expect((await client.call({ type: 'stop', consumer })).type).toBe('ok');
    client.send({ type: 'ack', tags: [1] });
    expect((await client.call({ type: 'close', consumer })).type).toBe('ok');
    expect(dataOf(await arrived(await collect(await as('successor'), 'jobs', { group: 'workers' }), 2))).toEqual([
      1, 2,
    ]);
  });

  it("rejects a group's message into the dead letters that the gateway keeps", async () => {
    const { bus, gateway } = await start();
    const client = await RawClient.connect(gateway.url);
    await client.consume({ pattern: 'jobs', group: 'workers' });
    await bus.publish('jobs', 'poison');
    const { tag } = await client.frame({ type: 'deliver' });
    expect((await client.call({ type: 'reject', tag, reason: 'too\nodd' })).type).toBe('ok');
    const [deadLetter] = await arrived(
      await collect(bus, 'dead-letter/patchbus-client-workers', { group: 'dead-letter' }),
      1,
    );
    expect([deadLetter.data, deadLetter.headers['dead-letter-reason']]).toEqual(['poison', 'too\\u{a}odd']);
  });

  it('sends a request, and gets a reply or the reason why not', async () => {
    const { bus, gateway } = await start();
    await bus.respond('math/half', ({ data }) => {
      if (data % 2) throw new RangeError('odd');
      return data / 2;
    });
    const client = await RawClient.connect(gateway.url);
    const replyTo = '_patchbus/reply/me';
    const inbox = await client.consume({ role: 'inbox', pattern: replyTo });
    const ask = (channel, correlationId, body) =>
      client.call({ type: 'send', kind: 'request', channel, replyTo, correlationId, contentType: JSON_TYPE }, body);

    await ask('math/half', 'q1', '42');
    const reply = await client.frame({ correlationId: 'q1' });
    expect([reply.consumer, reply.channel, reply.tag, String(reply.body)]).toEqual([inbox, replyTo, undefined, '21']);
    await ask('math/half', 'q2', '7');
    const failure = await client.frame({ correlationId: 'q2' });
    expect(JSON.parse(failure.headers['patchbus-reply']).status).toBe('error');
    expect(JSON.parse(failure.body)).toEqual({ name: 'RangeError', message: 'odd' });
    expect(await ask('math/nobody', 'q3', '1')).toMatchObject({ type: 'error', code: 'NO_RESPONDER' });
  });

  it('paces and cancels a stream of replies', async () => {
    const { bus, gateway } = await start();
    let stopped = false;
    await bus.respond('count', async function* () {
      try {
        for (let value = 0; ; value++) yield value;
      } finally {
        stopped = true;
      }
    });
    const client = await RawClient.connect(gateway.url);
    const replyTo = '_patchbus/reply/me';
    await client.consume({ role: 'inbox', pattern: replyTo });
    const headers = { 'patchbus-request': JSON.stringify({ id: 'r1', timeout: 600_000, window: 2 }) };
    await client.call({ type: 'send', kind: 'request', channel: 'count', replyTo, correlationId: 'r1', headers });
    const { from } = JSON.parse((await client.frame({ type: 'deliver' }, 1)).headers['patchbus-reply']);
    const control = (word) => client.call({ type: 'send', channel: '_patchbus/control/count' }, JSON.stringify(word));
    await control({ id: 'r1', to: from, credit: 5 });
    await client.frame({ type: 'deliver' }, 4);
    await control({ id: 'r1', cancel: true });
    await expect.poll(() => stopped).toBe(true);
    expect(client.matching({ type: 'deliver' }).map(({ body }) => Number(body))).toEqual(range(5));
  });

  it('answers a request, and is told when one is cancelled', async () => {
    const { bus, gateway } = await start();
    const client = await RawClient.connect(gateway.url);
    const control = await client.consume({ role: 'control', pattern: '_patchbus/control/greet' });
    const consumer = await client.consume({ role: 'responder', pattern: 'greet', group: 'patchbus-responders' });

    const reply = bus.request('greet', 'world');
    const { replyTo, body, tag } = await client.frame({ consumer });
    await client.call({ type: 'send', kind: 'reply', channel: replyTo, contentType: 'text/plain' }, `hello ${body}`);
    client.send({ type: 'ack', tags: [tag] });
    expect((await reply).data).toBe('hello world');

    const controller = new AbortController();
    const abandoned = failureOf(bus.request('greet', 'again', { signal: controller.signal }));
    const { id } = JSON.parse((await client.frame({ consumer }, 1)).headers['patchbus-request']);
    controller.abort();
    await abandoned;
    expect(JSON.parse((await client.frame({ consumer: control })).body)).toEqual({ id, cancel: true });
  });

  it('carries on a replay from its position, which is of no use for another pattern or once altered', async () => {
    const { bus, gateway } = await start();
    for (const line of range(3)) await bus.publish('log/a', line);
    const client = await RawClient.connect(gateway.url);
    const firstOf = async (pattern, position) =>
      client.frame({ consumer: await client.consume({ pattern, from: 'earliest', position, prefetch: 1 }) });
    const { position } = await firstOf('log/a');
    const altered = `${position[0] === 'A' ? 'B' : 'A'}${position.slice(1)}`;
    const resumed = [
      await firstOf('log/a', position),
      await firstOf('log/+', position),
      await firstOf('log/a', altered),
    ];
    expect(resumed.map(({ body }) => String(body))).toEqual(['1', '0', '0']);
    expect((await client.frame({ type: 'notice' })).message).toMatch(/"log\/\+" starts from the beginning/);
    expect(bus.log).toEqual([expect.stringMatching(/starts from the beginning/)]);
  });

  it('gets heartbeats, and may send fields that this version does not know', async () => {
    const { gateway } = await start({ heartbeat: 500 });
    const client = await RawClient.connect(gateway.url, { colour: 'blue' });
    await client.frame({ type: 'heartbeat' });
    expect((await client.call({ type: 'send', channel: 'a', key: null, colour: 'blue' })).type).toBe('ok');
  });
});

describe('a frame that breaks the rules', () => {
  it.each([
    [{ type: 'send', channel: 'a/+' }, 'INVALID_CHANNEL'],
    [{ type: 'send', channel: '_patchbus/reply/x' }, 'INVALID_CHANNEL'],
    [{ type: 'send', channel: 'a', headers: { 'patchbus-request': '{}' } }, 'INVALID_OPTION'],
    [{ type: 'send', channel: 'a', headers: { kafka_replyTopic: 'admin' } }, 'INVALID_OPTION'],
    [{ type: 'send', channel: 'a', headers: { big: 'x'.repeat(40_000) } }, 'TOO_LARGE'],
    [{ type: 'send', channel: 'a', id: '\ud800' }, 'INVALID_OPTION'],
    [{ type: 'send', kind: 'request', channel: 'a', correlationId: 'c', replyTo: 'admin' }, 'INVALID_OPTION'],
    [{ type: 'send', kind: 'reply', channel: 'admin' }, 'AUTH'],
    [{ type: 'consume', pattern: '_patchbus/#' }, 'INVALID_CHANNEL'],
    [{ type: 'consume', pattern: 'a/#/b' }, 'INVALID_CHANNEL'],
    [{ type: 'consume', pattern: 'a', group: 'a/b' }, 'INVALID_OPTION'],
    [{ type: 'consume', pattern: 'a', exclusive: true }, 'INVALID_OPTION'],
    [{ type: 'consume', pattern: 'a', role: 'responder', group: 'billing' }, 'INVALID_OPTION'],
    [{ type: 'consume', pattern: 'a', role: 'responder', from: 'earliest' }, 'INVALID_OPTION'],
    [{ type: 'consume', pattern: '_patchbus/reply/#', role: 'responder' }, 'INVALID_CHANNEL'],
    [{ type: 'consume', pattern: '_patchbus/reply/#', role: 'control' }, 'INVALID_CHANNEL'],
    [{ type: 'consume', pattern: '#', role: 'inbox' }, 'INVALID_CHANNEL'],
    [{ type: 'declare', pattern: '_patchbus/reply/#', group: 'g' }, 'INVALID_CHANNEL'],
    [{ type: 'declare', pattern: 'a', group: '' }, 'INVALID_OPTION'],
  ])('gets an error, and the connection lives: %#', async (head, code) => {
    const { bus, gateway } = await start();
    const client = await RawClient.connect(gateway.url);
    expect(await client.call(head)).toMatchObject({ type: 'error', code });
    expect((await client.call({ type: 'send', channel: 'a' })).type).toBe('ok');
    expect(bus.errors).toEqual([]);
  });

  it.each([
    ['text that is no JSON', '{'],
    ['JSON that is no object', '[]'],
    ['an unknown type', '{"type":"constructor"}'],
    ['a missing field', '{"type":"send","ref":1}'],
    ['a field of the wrong type', '{"type":"send","ref":1,"channel":"a","headers":{"a":1}}'],
    ['a prefetch of 0', '{"type":"consume","ref":1,"pattern":"a","prefetch":0}'],
    ['a second hello', '{"type":"hello"}'],
    ['a binary frame of two bytes', Buffer.of(0, 0)],
    ['a head longer than its frame', Buffer.of(255, 255, 255, 255, 123, 125)],
    ['a head that is no UTF-8', Buffer.of(0, 0, 0, 3, 34, 255, 34)],
  ])('closes that connection alone: %s', async (_name, frame) => {
    const { bus, gateway, as } = await start();
    const bystander = await collect(await as('bystander'), 'a');
    const client = await RawClient.connect(gateway.url);
    client.ws.send(frame);
    client.ws.send(binaryFrame({ type: 'send', ref: 2, channel: 'a' }, 'too late'));
    expect((await client.closed).code).toBe(4400);
    await bus.publish('a', 'still here');
    expect(dataOf(await arrived(bystander, 1))).toEqual(['still here']);
  });

  it('closes a connection that names a consumer twice, or stops one twice', async () => {
    const { gateway } = await start();
    for (const head of [{ type: 'consume', pattern: 'a' }, { type: 'stop' }]) {
      const client = await RawClient.connect(gateway.url);
      const consumer = await client.consume({ pattern: 'a' });
      for (const _ of range(2)) client.send({ ...head, ref: consumer, consumer });
      expect((await client.closed).code).toBe(4400);
    }
  });

  it('closes a connection that does not wait for the welcome, and does nothing for it', async () => {
    const { bus, gateway } = await start({ authenticate: () => new Promise(() => {}) });
    const received = await collect(bus, 'a');
    for (const hello of [[], [{ type: 'hello' }]]) {
      const client = await RawClient.open(gateway.url);
      for (const head of [...hello, { type: 'send', ref: 1, channel: 'a' }]) client.send(head);
      expect((await client.closed).code).toBe(4400);
    }
    expect(received).toEqual([]);
  });

  it('survives what is not even a WebSocket frame', async () => {
    const { gateway } = await start();
    const client = await RawClient.connect(gateway.url);
    client.ws.send(Buffer.of(0xc3, 0x28), { binary: false });
    expect((await client.closed).code).toBe(1007);
    const unmasked = await RawClient.connect(gateway.url);
    unmasked.ws.send('{}', { mask: false });
    expect((await unmasked.closed).code).toBe(1002);
    await RawClient.connect(gateway.url);
  });

  it('is never read from a client that offers no known subprotocol', async () => {
    const { gateway } = await start();
    expect(await upgradeStatus(gateway.url, [])).toBe(400);
    expect(await upgradeStatus(gateway.url, ['patchbus.v2'])).toBe(400);
    expect(await upgradeStatus(gateway.url, ['patchbus.v2', 'patchbus.v1'])).toBe(101);
  });
});
