import { expect } from 'vitest';
import { arrived, dataOf, fails, range, until } from '../fixture.js';

const outcomes = async (calls) => (await Promise.allSettled(calls)).map(({ reason }) => reason?.code ?? 'ok');
const unique = (messages) => [...new Set(dataOf(messages))];

export function publishing(it) {
  it('resolves only once the broker has confirmed, and marks the message persistent', async (t) => {
    const proxy = await t.proxy();
    const [bus, { messages }] = await Promise.all([t.bus({ url: proxy.url }), t.consumeRaw(t.id)]);
    proxy.stall({ direction: 'toClient' });
    const published = bus.publish(t.id, 1);
    expect((await arrived(messages, 1))[0].properties.deliveryMode).toBe(2);
    expect(bus.status().counters.pendingPublishes).toBe(1);
    proxy.resume();
    await published;
  });

  it("bounds the 'at-most-once' messages that a stalled connection takes", async (t) => {
    const proxy = await t.proxy();
    const [bus, other] = await Promise.all([t.bus({ url: proxy.url }), t.bus()]);
    const received = await t.collect(other, t.id);
    proxy.stall({ direction: 'toClient' });
    const published = Promise.all(range(3000).map((value) => bus.publish(t.id, value, { delivery: 'at-most-once' })));
    await arrived(received, 1000);
    expect(bus.status().counters.pendingPublishes).toBe(2000);
    proxy.resume();
    await published;
    await bus.close();
    expect(dataOf(await arrived(received, 3000))).toEqual(range(3000));
  });

  it('fails only the message that is too large for the broker, and sends no other twice', async (t) => {
    const bus = await t.bus();
    const received = await t.collect(bus, t.id);
    const large = new Uint8Array(600_000);
    const values = [0, 1, large, 2, large, large, 3];
    const results = await outcomes(values.map((value) => bus.publish(t.id, value)));
    expect(results).toEqual(values.map((value) => (value === large ? 'TOO_LARGE' : 'ok')));
    expect(dataOf(await arrived(received, 4))).toEqual(range(4));
  });

  it('fails only the messages that permissions refuse, and keeps the order of the others', async (t) => {
    const bus = await t.bus({ url: t.url('picky') });
    const received = await t.collect(bus, `${t.id}/+`);
    const refused = (value) => value % 20 === 7;
    const calls = range(200).map((value) => bus.publish(`${t.id}/${refused(value) ? `secret${value}` : 'a'}`, value));
    expect(await outcomes(calls)).toEqual(range(200).map((value) => (refused(value) ? 'AUTH' : 'ok')));
    await until(() => received.at(-1)?.data === 199);
    expect(unique(received)).toEqual(range(200).filter((value) => !refused(value)));
    // Only those before the first refusal can have been routed without being confirmed.
    expect(received.length).toBeLessThanOrEqual(190 + 7);
    expect(bus.status().counters.replayed).toBe(received.length - 190);
  });

  it('sends a refused message once, and none twice when that channel is tried again', async (t) => {
    const proxy = await t.proxy();
    const bus = await t.bus({ url: t.url('picky').replace(`:${t.broker.port}`, `:${proxy.port}`) });
    const received = await t.collect(bus, `${t.id}/+`);
    const sent = [];
    proxy.watch((bytes, direction) => direction === 'toBroker' && sent.push(bytes));
    await fails(bus.publish(`${t.id}/secret`, 'forbidden'), 'AUTH', /topic '\w+\.secret'/);
    const names = ['a', 'a', 'secret', 'a'];
    const results = await outcomes(names.map((name, value) => bus.publish(`${t.id}/${name}`, value)));
    expect([results, dataOf(await arrived(received, 3))]).toEqual([
      ['ok', 'ok', 'AUTH', 'ok'],
      [0, 1, 3],
    ]);
    expect(
      Buffer.concat(sent)
        .toString()
        .match(/forbidden/g),
    ).toHaveLength(1);
  });

  it("finds the refused message even when the broker's reason is cut short", async (t) => {
    const bus = await t.bus({ url: t.url('picky') });
    const received = await t.collect(bus, `${t.id}/+`);
    const names = ['a', `secret${'x'.repeat(218)}`, 'a'];
    const results = await outcomes(names.map((name, value) => bus.publish(`${t.id}/${name}`, value)));
    expect(results).toEqual(['ok', 'AUTH', 'ok']);
    await until(() => received.at(-1)?.data === 2);
    expect(unique(received)).toEqual([0, 2]);
  });

  it("reports a refused 'at-most-once' message, and delivers its neighbours once each", async (t) => {
    const bus = await t.bus({ url: t.url('picky') });
    const received = await t.collect(bus, `${t.id}/+`);
    const names = ['a', 'a', 'secret', 'a', 'a'];
    await Promise.all(names.map((name, value) => bus.publish(`${t.id}/${name}`, value, { delivery: 'at-most-once' })));
    expect(await t.reported('AUTH', /secret/)).toHaveLength(1);
    expect(bus.status().counters.dropped).toBe(1);
    expect(dataOf(await arrived(received, 4))).toEqual([0, 1, 3, 4]);
  });

  it('keeps the connection when a refusal finds much still unwritten', async (t) => {
    const bus = await t.bus({ url: t.url('picky') });
    const body = new Uint8Array(100_000);
    const calls = range(400).map((index) => bus.publish(`${t.id}/${index === 0 ? 'secret' : 'a'}`, body));
    expect(await outcomes(calls)).toEqual(['AUTH', ...Array(399).fill('ok')]);
    expect(bus.status().counters.reconnects).toBe(0);
  });

  it('fails only the messages for a missing exchange', async (t) => {
    const { queue, messages } = await t.consumeRaw();
    const bus = await t.bus({ exchange: t.id, declare: false, sendTo: { direct: queue } });
    const results = await outcomes(['a', 'direct', 'b', 'direct'].map((channel) => bus.publish(channel, 1)));
    expect(results).toEqual(['REJECTED', 'ok', 'REJECTED', 'ok']);
    await fails(bus.publish('a', 1), 'REJECTED', new RegExp(`no exchange '${t.id}'`));
    await arrived(messages, 2);
  });

  it('brings back a deleted exchange and its bindings once a publish has found it missing', async (t) => {
    const bus = await t.bus({ exchange: t.id });
    const received = await t.collect(bus, 'a');
    await (await t.raw()).deleteExchange(t.id);
    await fails(bus.publish('a', 'lost'), 'REJECTED', /no exchange/);
    await t.reported('CONNECTION', /was deleted/);
    await bus.publish('a', 'heard');
    expect(dataOf(await arrived(received, 1))).toEqual(['heard']);
  });

  it('fails with REJECTED when the broker nacks, as for a full queue', async (t) => {
    const bus = await t.bus({ queueArguments: { 'x-max-length': 2, 'x-overflow': 'reject-publish' } });
    await bus.declare(t.id, { group: 'g' });
    const results = await outcomes([t.id, t.id, t.id, `${t.id}/other`].map((channel) => bus.publish(channel, 1)));
    expect(results).toEqual(['ok', 'ok', 'REJECTED', 'ok']);
  });

  it('refuses headers beyond the frame size, which would end the connection', async (t) => {
    const bus = await t.bus({ native: { frameMax: 8192 } });
    await fails(bus.publish(t.id, 1, { headers: { a: 'x'.repeat(9000) } }), 'TOO_LARGE', /headers/);
    await bus.publish(t.id, new Uint8Array(20_000), { headers: { a: 'x'.repeat(7000) }, id: 'i'.repeat(255) });
  });

  it('carries the longest name, with its cancellations, and refuses a longer one', async (t) => {
    const bus = await t.bus();
    const longest = `${t.id}/`.padEnd(237, 'x');
    await bus.respond(longest, async function* () {
      yield* range(100);
    });
    expect(dataOf(await bus.requestMany(longest).toArray())).toEqual(range(100));
    await fails(bus.publish(`${longest}x`, 1), 'INVALID_CHANNEL', /237 bytes/);
    await fails(t.collect(bus, 'ü'.repeat(119)), 'INVALID_CHANNEL', /237 bytes/);
  });
}
