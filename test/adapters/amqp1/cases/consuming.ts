import { once } from 'node:events';
import { connect } from 'patchbus';
import { deferred } from 'patchbus/adapter';
import { expect } from 'vitest';
import { arrived, dataOf, eventually, range, until } from '../fixture.js';

export function consuming(test) {
  const publishAll = (bus, channel, values) => Promise.all(values.map((value) => bus.publish(channel, value)));
  const queuesOf = async (t) => (await t.manage('broker', 'getQueueNames')).filter((name) => name.includes(t.id));

  test('keeps what is sent to a queue before anyone listens, and shares it', async (t) => {
    const bus = await t.bus({ queues: [t.id] });
    await bus.publish(t.id, 'early');
    const one = await arrived(await t.collect(bus, t.id), 1);
    const two = await t.collect(bus, t.id, { group: 'any' });
    await publishAll(bus, t.id, range(20));
    await until(() => one.length + two.length === 21);
    expect([one[0].data, one.length > 1, two.length > 0]).toEqual(['early', true, true]);
  });

  test("leaves only a group's queue behind, under the documented name", async (t) => {
    const bus = await t.bus();
    await t.collect(bus, `${t.id}/a|b/+`, { group: 'billing' });
    await bus.respond(`${t.id}/ask`, () => 1);
    await bus.close();
    await eventually(async () => expect(await queuesOf(t)).toEqual([`billing:${t.id}.a%7Cb.*:global`]));
  });

  test('keeps consuming past one unsettled message, beyond the 2048 deliveries that rhea buffers', async (t) => {
    const bus = await t.bus({ persistent: false });
    let count = 0;
    await bus.subscribe(t.id, ({ ack }) => count++ > 0 && ack(), { ack: 'manual' });
    await publishAll(bus, t.id, range(2500));
    await until(() => count === 2500);
    await bus.close({ timeout: 0 });
    t.errors = [];
  });

  test('finishes the backlog that the broker holds for a subscription when it closes', async (t) => {
    const [bus, release] = [await t.bus({ persistent: false }), deferred()];
    // Many rounds on many links, so that some of the broker's answers to a drain come late.
    const handled = range(8).map(() => []);
    for (const [index, mine] of handled.entries()) {
      const handler = ({ data }) => release.promise.then(() => mine.push(data));
      await bus.subscribe(t.id, handler, { prefetch: 1 + (index % 4) });
    }
    await publishAll(bus, t.id, range(400));
    const closed = bus.close({ timeout: 60_000 });
    release.resolve();
    await closed;
    expect(handled).toEqual(handled.map(() => range(400)));
  });

  test('closes a subscription whose backlog never empties, once it has caught up with the close', async (t) => {
    const bus = await t.bus();
    let handled = 0;
    await bus.subscribe(t.id, () => bus.publish(t.id, handled++), { prefetch: 2 });
    await publishAll(bus, t.id, range(20));
    await bus.close();
    expect(handled).toBeGreaterThanOrEqual(20);
  });

  test('stays connected while many subscriptions close before the broker has answered their drain', async (t) => {
    const bus = await t.bus();
    const churn = async () => {
      for (const _ of range(15)) await (await bus.subscribe(t.id, () => {})).close();
    };
    await Promise.all(range(10).map(churn));
    expect(bus.status()).toMatchObject({ state: 'connected', counters: { reconnects: 0 } });
  });

  test('does not use up the delivery attempts of messages that members merely held', async (t) => {
    const [bus, channel] = [await t.bus(), `counted/${t.id}`];
    await bus.declare(channel, { group: 'g' });
    await publishAll(bus, channel, [1, 2]);
    for (const _ of range(12)) {
      const member = await t.bus();
      await arrived(await t.collect(member, channel, { group: 'g', ack: 'manual' }), 2);
      await member.close({ timeout: 0 });
    }
    t.errors = t.errors.filter(({ code }) => code !== 'TIMEOUT');
    expect(dataOf(await arrived(await t.collect(bus, channel, { group: 'g' }), 2))).toEqual([1, 2]);
  });

  test("rejects to the broker's dead-letter address, and only the messages that were rejected", async (t) => {
    const [channel, { send, consume }] = [`counted/${t.id}`, await t.connection()];
    const { messages } = await t.receiveRaw({ address: 'given-up', capabilities: ['topic'] });
    const { consumer, deliveries } = await consume(channel, { group: 'g' });
    await Promise.all(range(6).map((n) => send({ channel, id: String(n) })));
    // All in one tick, and in pairs that differ either way.
    for (const [n, delivery] of (await arrived(deliveries, 6)).entries())
      delivery[[0, 3, 4].includes(n) ? 'reject' : 'ack']();
    await consumer.stop(false);
    await consumer.close();
    await eventually(async () => expect(await t.manage(`queue.g:counted.${t.id}:global`, 'countMessages')).toBe(0));
    expect((await arrived(messages, 3)).map(({ message_id }) => message_id)).toEqual(['0', '3', '4']);
  });

  for (const scheme of ['amqp1', 'mqtt']) {
    test(`does not reject a message from ${scheme}:// for ever on the dead-letter address itself`, async (t) => {
      await t.manage(
        'broker',
        'addAddressSettings',
        `${t.id}.#`,
        JSON.stringify({ deadLetterAddress: `${t.id}.dead` }),
      );
      await t.receiveRaw({ address: `${t.id}.dead`, capabilities: ['topic'] });
      const { send, consume } = await t.connection();
      const { deliveries } = await consume(`${t.id}/+`);
      const sender = await connect(t.broker.url.replace('amqp1', scheme));
      t.after(() => sender.close());
      await sender.publish(`${t.id}/in`, 1);
      for (const n of [0, 1]) (await arrived(deliveries, n + 1))[n].reject();
      await arrived(deliveries, 3);
      await send({ ...deliveries[1].packet, channel: `${t.id}/in`, copy: true });
      const seen = (await arrived(deliveries, 4)).map(({ packet, reject }) => [packet.channel.split('/')[1], !!reject]);
      expect(seen).toEqual([
        ['in', true],
        ['dead', true],
        ['dead', false],
        ['in', true],
      ]);
    });
  }

  test('warns when a message is at the last delivery that the broker allows by default', async (t) => {
    const [bus, { consume, reports }] = [await t.bus({ queues: [t.id] }), await t.connection({ queues: [t.id] })];
    await bus.publish(t.id, 'poison');
    const source = { address: t.id, capabilities: ['queue'] };
    const failing = (await t.raw()).open_receiver({ source, credit_window: 0, autoaccept: false });
    for (const _ of range(9)) {
      failing.add_credit(1);
      (await once(failing, 'message'))[0].delivery.modified({ delivery_failed: true });
    }
    const [{ redeliveries }] = await arrived((await consume(t.id)).deliveries, 1);
    expect([redeliveries, reports]).toEqual([
      9,
      [{ text: expect.stringMatching(/tenth time.*max-delivery-attempts/) }],
    ]);
  });

  test('counts an unconfirmed publish that the broker refuses as dropped', async (t) => {
    const bus = await t.bus();
    await bus.publish(`fixed/${t.id}`, 1, { delivery: 'at-most-once' });
    await t.reported('REJECTED');
    expect(bus.status().counters.dropped).toBe(1);
  });

  test('hands an exclusive group to the standby when the active member is cut off', async (t) => {
    const [proxy, bus] = [await t.proxy(), await t.bus()];
    const options = { group: 'g', exclusive: true };
    const held = await t.collect(await t.bus({ url: proxy.url }), t.id, {
      ...options,
      ack: 'manual',
      prefetch: 1,
    });
    const standby = await t.collect(bus, t.id, options);
    await publishAll(bus, t.id, range(5));
    await arrived(held, 1);
    expect(standby).toEqual([]);
    proxy.refuse();
    proxy.cut();
    await t.reported('CONNECTION');
    expect(dataOf(await arrived(standby, 5))).toEqual(range(5));
  });

  test('keeps each key with one member, and shares the keys out again when another joins', async (t) => {
    const bus = await t.bus();
    const publish = () => Promise.all(range(24).map((n) => bus.publish(t.id, n, { key: `k${n % 6}` })));
    const first = await t.collect(bus, t.id, { group: 'g' });
    await publish();
    (await arrived(first, 24)).length = 0;
    const second = await t.collect(bus, t.id, { group: 'g' });
    await publish();
    await until(() => first.length + second.length === 24);
    const [ours, theirs] = [first, second].map((messages) => new Set(messages.map(({ key }) => key)).size);
    expect([ours + theirs, theirs > 0]).toEqual([6, true]);
  });

  test('gives up on a message that keeps cutting its member off, though perhaps late', async (t) => {
    const [proxy, bus] = [await t.proxy(), await t.bus()];
    const worker = await t.bus({ url: proxy.url });
    const dead = await t.collect(bus, `${t.id}/dead`);
    const seen = [];
    const handler = async ({ data, signal }) => {
      if (seen.push(data) && data !== 'poison') return;
      proxy.cut();
      await once(signal, 'abort');
    };
    await expect(worker.subscribe(t.id, handler, { maxDeliveries: 2 })).rejects.toMatchObject({ code: 'UNSUPPORTED' });
    await worker.subscribe(t.id, handler, { group: 'g', maxDeliveries: 2, deadLetter: `${t.id}/dead` });
    await publishAll(bus, t.id, ['poison', 'next']);
    await until(() => seen.includes('next') && dead.length > 0);
    expect([dataOf(dead), seen.slice(0, 2)]).toEqual([['poison'], ['poison', 'poison']]);
    await Promise.all([t.reported('CONNECTION'), t.reported('REJECTED', /maxDeliveries/), t.warned(/about half/)]);
  });

  test('restores a subscription whose queue is deleted', async (t) => {
    const bus = await t.bus();
    const received = await t.collect(bus, t.id, { group: 'g' });
    await t.manage('broker', 'destroyQueue', `g:${t.id}:global`, true);
    await t.reported('CONNECTION', /restored/);
    await t.restored(bus);
    await bus.publish(t.id, 'after');
    expect([dataOf(await arrived(received, 1)), bus.status().counters.reconnects]).toEqual([['after'], 0]);
  });

  test('creates no queue by answering a requester that has gone', async (t) => {
    const [requester, responder, release, seen] = [await t.bus(), await t.bus(), deferred(), []];
    await responder.respond(t.id, ({ replyTo }) => seen.push(replyTo) && release.promise);
    const address = `gone-${t.id}`;
    const annotations = { 'x-opt-jms-reply-to': 2 };
    await t.sendRaw(t.id, {
      body: 'ask',
      reply_to: address,
      correlation_id: 'c',
      message_annotations: annotations,
    });
    expect(await arrived(seen, 1)).toEqual([`temp-queue://${address}`]);
    release.resolve('late');
    await requester.request(t.id);
    expect(await queuesOf(t)).not.toContain(address);
  });

  test('keeps replies on temporary queues from a wildcard that matches their address', async (t) => {
    const [bus, seen] = [await t.bus(), []];
    const heard = [];
    await bus.subscribe('+', ({ channel }) => heard.push(channel));
    await bus.respond(`${t.id}/ask`, ({ replyTo }) => seen.push(replyTo));
    await bus.request(`${t.id}/ask`);
    await bus.publish(t.id, 'end');
    await until(() => heard.includes(t.id));
    expect(heard).not.toContain(seen[0].replace('temp-queue://', ''));
  });
}
