import { deferred } from 'patchbus/adapter';
import { expect } from 'vitest';
import { arrived, dataOf, fails, range, until } from '../fixture.js';

/** Well-formed, but for a node that this cluster does not have. */
const OTHER_CLUSTER = 'amq.rabbitmq.reply-to.g1h2AAdyZXBseUAxAAADqgAAAABrJ21T.c+onuvmoAzXJVSyZZwRixA==';

export function requests(it) {
  it('takes replies by direct reply-to, and sends requests that expire and are not persistent', async (t) => {
    const bus = await t.bus();
    await bus.respond(t.id, ({ native }) => native.properties);
    const { replyTo, deliveryMode, expiration } = (await bus.request(t.id, 1, { timeout: 60_000 })).data;
    expect([replyTo, deliveryMode]).toEqual([expect.stringMatching(/^amq\.rabbitmq\.reply-to\./), 1]);
    expect(Number(expiration)).toSatisfy((left) => left > 0 && left <= 60_000);
  });

  it('gives NO_RESPONDER to just those of many requests that no queue takes, even under one id', async (t) => {
    const bus = await t.bus();
    await bus.respond(`${t.id}/0`, ({ data }) => data);
    const ask = (value) => bus.request(`${t.id}/${value % 2}`, value, { id: 'same', delivery: 'at-most-once' });
    const results = await Promise.allSettled(range(100).map(ask));
    expect(results.map(({ value, reason }) => reason?.code ?? value.data)).toEqual(
      range(100).map((value) => (value % 2 ? 'NO_RESPONDER' : value)),
    );
  });

  it('gives NO_RESPONDER as soon as the last responders have closed', async (t) => {
    const [bus, other] = await Promise.all([t.bus(), t.bus()]);
    for (const round of range(30)) {
      const members = [bus, other].slice(round % 2);
      const responders = await Promise.all(members.map((one) => one.respond(t.id, () => 1, { broadcast: round > 23 })));
      await Promise.all(responders.map((responder) => responder.close()));
      await fails(bus.request(t.id), 'NO_RESPONDER');
    }
  });

  it('removes the queue of a responder that dies', async (t) => {
    const proxy = await t.proxy();
    await (await t.bus({ url: proxy.url })).respond(t.id, () => 1);
    proxy.refuse();
    proxy.cut();
    await until(async () => !(await t.exists(`patchbus.responders:${t.id}`)));
    await fails((await t.bus()).request(t.id), 'NO_RESPONDER');
    await t.reported('CONNECTION');
  });

  it('starts a responder just as the last one leaves', async (t) => {
    const buses = await Promise.all([t.bus(), t.bus()]);
    let current = await buses[1].respond(t.id, () => 'first');
    for (const round of range(40)) {
      [current] = await Promise.all([buses[round % 2].respond(t.id, () => round), current.close()]);
      expect((await buses[0].request(t.id)).data).toBe(round);
    }
  });

  it('answers the requests that wait in the broker before the last responder closes', async (t) => {
    const [bus, leaving] = await Promise.all([t.bus(), t.bus()]);
    const release = deferred();
    await leaving.respond(t.id, ({ data }) => release.promise.then(() => data), { concurrency: 1 });
    const replies = Promise.all(range(150).map((value) => bus.request(t.id, value, { timeout: 60_000 })));
    const raw = await t.raw();
    await until(async () => (await raw.checkQueue(`patchbus.responders:${t.id}`)).messageCount === 50);
    const closed = leaving.close({ timeout: 60_000 });
    release.resolve();
    expect(dataOf(await replies)).toEqual(range(150));
    await closed;
  });

  it('loses no pending reply, and runs no request twice, when the broker refuses another message', async (t) => {
    const bus = await t.bus({ url: t.url('picky') });
    const release = deferred();
    const asked = [];
    await bus.respond(t.id, ({ data }) => asked.push(data) && (data === 'slow' ? release.promise : data));
    const slow = bus.request(t.id, 'slow');
    await arrived(asked, 1);
    const before = range(20).map((value) => bus.request(t.id, value));
    const refused = fails(bus.request(`${t.id}/secret`), 'AUTH');
    await Promise.all([...before, refused, bus.request(t.id, 20)]);
    await fails(bus.publish(t.id, new Uint8Array(600_000)), 'TOO_LARGE');
    release.resolve('still here');
    expect([(await slow).data, asked]).toEqual(['still here', ['slow', ...range(21)]]);
  });

  it('makes requests with permission only to write to the exchange, also after a refusal', async (t) => {
    await (await t.bus()).respond(t.id, ({ data }) => data);
    const bus = await t.bus({ url: t.url('asker'), declare: false });
    expect((await bus.request(t.id, 1)).data).toBe(1);
    await fails(bus.request(t.id, new Uint8Array(600_000)), 'TOO_LARGE');
    await t.reported('CONNECTION', /message size/);
    expect((await bus.request(t.id, 2)).data).toBe(2);
  });

  it('receives from third-party responders on a chosen replyTo, whether they use the property or the channel', async (t) => {
    const [bus, { channel, messages }] = await Promise.all([t.bus(), t.consumeRaw(t.id)]);
    const replies = bus.requestMany(t.id, null, { replyTo: `${t.id}/replies`, count: 2 }).toArray();
    const { replyTo, correlationId } = (await arrived(messages, 1))[0].properties;
    channel.sendToQueue(replyTo, Buffer.from('by property'), { correlationId });
    channel.publish('amq.topic', `${t.id}.replies`, Buffer.from('by channel'), { correlationId });
    expect(dataOf(await replies)).toEqual(['by property', 'by channel']);
  });

  it('reports no error when the requester has gone, or wants no reply', async (t) => {
    const [bus, raw] = await Promise.all([t.bus(), t.raw()]);
    await bus.respond(t.id, () => 1);
    for (const replyTo of [`${t.id}-gone`, '', undefined])
      raw.publish('amq.topic', t.id, Buffer.from('1'), { replyTo });
    await until(() => bus.status().counters.handled === 3);
  });

  it("gives up on a reply address that ends the broker's connection, and still answers others", async (t) => {
    const { channel, queue, messages } = await t.consumeRaw();
    await channel.assertQueue(t.id);
    for (const [index, replyTo] of [queue, OTHER_CLUSTER, 'amq.rabbitmq.reply-to.x.y', queue].entries()) {
      channel.sendToQueue(t.id, Buffer.from(String(index)), { replyTo });
    }
    await channel.waitForConfirms();
    const bus = await t.bus({ consumeFrom: { a: t.id } });
    await bus.respond('a', ({ data }) => data);
    const refusals = (text) =>
      t.errors.some(({ code, message }) => code === 'INVALID_CHANNEL' && message.includes(text));
    await until(
      () => refusals(OTHER_CLUSTER) && refusals('x.y') && messages.some(({ content }) => `${content}` === '3'),
    );
    await bus.close();
    expect(bus.status().counters.reconnects).toBeLessThanOrEqual(4);
    expect((await channel.checkQueue(t.id)).messageCount).toBe(0);
    await Promise.all([t.reported('INVALID_CHANNEL'), t.reported('CONNECTION', /INTERNAL_ERROR/)]);
  });
}
