import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { deferred } from 'patchbus/adapter';
import { afterAll, describe, expect, it, vi } from 'vitest';
import { startRabbitMq } from '../../support/harness/index.js';
import { arrived, dataOf, Fixture, range, until } from './fixture.js';

const broker = await startRabbitMq({ consumerTimeout: 2000 });
afterAll(() => broker?.dispose());
// The tests spend their time waiting for the same timeout.
vi.setConfig({ maxConcurrency: 20 });

const test = (name, body) => it.concurrent(name, () => new Fixture(broker).run(body));
const publishAll = (bus, channel, count) => Promise.all(range(count).map((value) => bus.publish(channel, value)));

/** Resolves when the broker has timed out a delivery that began after this call. */
async function timeoutPassed(t) {
  const channel = await t.raw();
  const closed = once(channel, 'error');
  const { queue } = await channel.assertQueue('', { exclusive: true, durable: false });
  await channel.consume(queue, () => {});
  channel.sendToQueue(queue, Buffer.of(1));
  await closed;
}

describe.skipIf(!broker)('consumer_timeout', () => {
  for (const queueType of ['classic', 'quorum']) {
    test(`ends a group's consumer on a ${queueType} queue with TIMEOUT, and counts the redelivery`, async (t) => {
      const { consume } = await t.connection({ queueType });
      const first = await consume({ pattern: t.id, group: 'g' });
      await (await t.bus()).publish(t.id, 1);
      expect(await arrived(first.losses, 1)).toMatchObject([
        { code: 'TIMEOUT', message: expect.stringMatching(/consumer_timeout of 2000 ms.*raise consumer_timeout/) },
      ]);
      const second = await consume({ pattern: t.id, group: 'g' });
      expect((await arrived(second.deliveries, 1))[0].redeliveries).toBe(1);
    });
  }

  test('keeps the connection when the broker closes the channel again before it has the answer', async (t) => {
    const proxy = await t.proxy();
    const { consume } = await t.connection({ url: proxy.url });
    const { deliveries, losses } = await consume({ pattern: t.id, group: 'g' });
    await (await t.bus()).publish(t.id, 1);
    await arrived(deliveries, 1);
    let heard = '';
    proxy.watch((bytes) => {
      heard += bytes.toString('latin1');
    });
    proxy.stall({ direction: 'toBroker' });
    await until(() => heard.split('timed out').length > 2);
    proxy.resume();
    await arrived((await consume({ pattern: t.id, group: 'g' })).deliveries, 1);
    expect(losses).toMatchObject([{ code: 'TIMEOUT' }]);
  });

  test('handles slow messages without a group once each and in order', async (t) => {
    const bus = await t.bus();
    const handled = [];
    await bus.subscribe(t.id, ({ data, attempt }) => sleep(25).then(() => handled.push([data, attempt])));
    await publishAll(bus, t.id, 150);
    await arrived(handled, 150);
    await bus.close();
    expect([handled, t.warnings]).toEqual([range(150).map((value) => [value, 1]), []]);
  });

  for (const prefetch of [1, 10]) {
    test(`leaves all but a prefetch of ${prefetch} in the broker while a handler outlasts it`, async (t) => {
      const [bus, raw] = await Promise.all([t.bus(), t.raw()]);
      const release = deferred();
      const handled = [];
      await bus.subscribe(t.id, (message) => release.promise.then(() => handled.push(message)), { prefetch });
      await publishAll(bus, t.id, 50);
      await timeoutPassed(t);
      expect(bus.status().counters.received).toBe(prefetch);
      const listed = JSON.parse(await broker.ctl('list_queues', 'name', 'messages', '--formatter=json'));
      const own = listed.filter(({ name }) => name.includes(t.id));
      expect(own).toEqual([{ name: expect.stringMatching(/^patchbus\.private:/), messages: 50 - prefetch }]);

      const closed = bus.close();
      release.resolve();
      await closed;
      expect(handled.map(({ data, attempt }) => [data, attempt])).toEqual(range(50).map((value) => [value, 1]));
      await expect(raw.checkQueue(own[0].name)).rejects.toThrow(/NOT_FOUND/);
    });
  }

  test('handles the whole backlog when a handler outlasts it during close()', async (t) => {
    const bus = await t.bus();
    const release = deferred();
    const handled = [];
    await bus.subscribe(t.id, ({ data }) => release.promise.then(() => handled.push(data)), { prefetch: 2 });
    await publishAll(bus, t.id, 20);
    const closed = bus.close({ timeout: 30_000 });
    for (const _ of range(2)) await timeoutPassed(t);
    release.resolve();
    await closed;
    expect(handled).toEqual(range(20));
  });

  test('lets retries without a group outlast it, and then makes the dead letter', async (t) => {
    const bus = await t.bus();
    const dead = await t.collect(bus, `${t.id}/dead`);
    const seen = [];
    const handler = ({ data }) => seen.push(data) && data === 0 && Promise.reject(new Error('broken'));
    await bus.subscribe(t.id, handler, {
      retry: { attempts: 6, delay: 800, maxDelay: 800 },
      deadLetter: `${t.id}/dead`,
    });
    await publishAll(bus, t.id, 3);
    expect([dataOf(await arrived(dead, 1)), await arrived(seen, 8)]).toEqual([[0], [0, 0, 0, 0, 0, 0, 1, 2]]);
    await t.reported('REJECTED', /broken/);
  });

  test('goes on delivering past a message that is held, and delivers that one again after nack()', async (t) => {
    const bus = await t.bus();
    const seen = [];
    const handler = (message) => seen.push(message) > 1 && message.ack();
    await bus.subscribe(t.id, handler, { ack: 'manual', prefetch: 3, retry: { delay: 0 } });
    await bus.publish(t.id, 'held');
    await timeoutPassed(t);
    await publishAll(bus, t.id, 50);
    (await arrived(seen, 51))[0].nack();
    expect([dataOf(await arrived(seen, 52)), seen[51].attempt]).toEqual([['held', ...range(50), 'held'], 2]);
  });

  test('answers every request that waits for a broadcast responder, once', async (t) => {
    const bus = await t.bus();
    const release = deferred();
    const asked = [];
    const handler = ({ data }) => asked.push(data) && release.promise.then(() => data);
    await bus.respond(t.id, handler, { broadcast: true, concurrency: 1 });
    const replies = Promise.all(range(150).map((value) => bus.request(t.id, value, { timeout: 30_000 })));
    await timeoutPassed(t);
    release.resolve();
    expect([dataOf(await replies), asked]).toEqual([range(150), range(150)]);
  });

  for (const [name, queueType, throughGateway] of [
    ['a classic queue', 'classic', false],
    ['a quorum queue', 'quorum', false],
    ['a gateway', 'classic', true],
  ]) {
    test(`counts on with a group's retries that outlast it, on ${name}`, async (t) => {
      const direct = await t.bus({ queueType });
      const bus = throughGateway ? await t.clientOf(direct) : direct;
      const dead = await t.collect(direct, `${t.id}/dead`);
      const seen = [];
      const handler = async ({ data, attempt, signal }) => {
        if (seen.push([data, attempt]) === 2) await once(signal, 'abort');
        if (data === 0) throw new Error('broken');
      };
      const retry = { attempts: 3, delay: 1 };
      await bus.subscribe(t.id, handler, { group: 'g', retry, deadLetter: `${t.id}/dead` });
      await publishAll(direct, t.id, 2);
      expect((await arrived(dead, 1))[0].headers['dead-letter-attempts']).toBe('3');
      expect((await arrived(seen, 4)).slice(0, 4)).toEqual([
        [0, 1],
        [0, 2],
        [0, 3],
        [1, expect.any(Number)],
      ]);
      await Promise.all([t.reported('REJECTED', /broken/), t.reported('TIMEOUT')]);
    });
  }

  for (const [name, outlast] of Object.entries({
    'throws when its signal aborts': ({ signal }) => once(signal, 'abort').then(() => signal.throwIfAborted()),
    'returns when its signal aborts': ({ signal }) => once(signal, 'abort'),
  })) {
    test(`gives up on a group's handler that always outlasts it and ${name}`, async (t) => {
      const bus = await t.bus();
      const dead = await t.collect(bus, `${t.id}/dead`);
      const handler = vi.fn(outlast);
      await bus.subscribe(t.id, handler, { group: 'g', retry: { attempts: 2 }, deadLetter: `${t.id}/dead` });
      await bus.publish(t.id, 1);
      expect([dataOf(await arrived(dead, 1)), handler.mock.calls.length]).toEqual([[1], 2]);
      await Promise.all([t.reported('REJECTED', /consumer_timeout/), t.reported('TIMEOUT')]);
    });
  }

  test("runs a group's handler that outlasts it once, and goes on", async (t) => {
    const bus = await t.bus();
    const seen = [];
    const handler = ({ data }) => seen.push(data) && data === 0 && t.reported('TIMEOUT', /consumer_timeout/);
    await bus.subscribe(t.id, handler, { group: 'g' });
    await publishAll(bus, t.id, 2);
    expect(await arrived(seen, 2)).toEqual([0, 1]);
    expect(bus.status().counters).toMatchObject({ skipped: 1, replayed: 1 });
  });

  test('leaves a slow request unacknowledged while another responder could take it over', async (t) => {
    const spec = { role: 'responder', pattern: t.id, group: 'responders' };
    const members = await Promise.all(range(2).map(async () => (await t.connection()).consume(spec)));
    await (await t.bus()).publish(t.id, 1);
    await until(() => members.every(({ deliveries }) => deliveries.length === 1));
    const losses = () => members.flatMap((member) => member.losses);
    await until(() => losses().length > 0);
    expect([losses()[0].code, t.warnings[0]]).toEqual(['TIMEOUT', expect.stringMatching(/^1 message.*handled twice/)]);
  });
});
