import { deferred } from 'patchbus/adapter';
import { expect } from 'vitest';
import { arrived, dataOf, eventually, range, until } from '../lab.js';

export function consuming(test) {
  const publishAll = (bus, channel, values) => Promise.all(values.map((value) => bus.publish(channel, value)));
  const queuesOf = async (lab) => (await lab.manage('broker', 'getQueueNames')).filter((name) => name.includes(lab.id));

  test('keeps what is sent to a queue before anyone listens, and shares it', async (lab) => {
    const bus = await lab.bus({ queues: [lab.id] });
    await bus.publish(lab.id, 'early');
    const one = await arrived(await lab.collect(bus, lab.id), 1);
    const two = await lab.collect(bus, lab.id, { group: 'any' });
    await publishAll(bus, lab.id, range(20));
    await until(() => one.length + two.length === 21);
    expect([one[0].data, one.length > 1, two.length > 0]).toEqual(['early', true, true]);
  });

  test("leaves only a group's queue behind, under the documented name", async (lab) => {
    const bus = await lab.bus();
    await lab.collect(bus, `${lab.id}/a|b/+`, { group: 'billing' });
    await bus.respond(`${lab.id}/ask`, () => 1);
    await bus.close();
    await eventually(async () => expect(await queuesOf(lab)).toEqual([`billing:${lab.id}.a%7Cb.*:global`]));
  });

  test('goes on past one unsettled message for longer than a session of rhea would', async (lab) => {
    const bus = await lab.bus({ persistent: false });
    let count = 0;
    await bus.subscribe(lab.id, ({ ack }) => count++ > 0 && ack(), { ack: 'manual' });
    await publishAll(bus, lab.id, range(2500));
    await until(() => count === 2500);
    await bus.close({ timeout: 0 });
    lab.errors = [];
  });

  test('finishes the backlog that the broker holds for a subscription when it closes', async (lab) => {
    const [bus, release] = [await lab.bus({ persistent: false }), deferred()];
    // Many rounds on many links, so that some of the broker's answers to a drain come late.
    const handled = range(8).map(() => []);
    for (const [index, mine] of handled.entries()) {
      const handler = ({ data }) => release.promise.then(() => mine.push(data));
      await bus.subscribe(lab.id, handler, { prefetch: 1 + (index % 4) });
    }
    await publishAll(bus, lab.id, range(400));
    const closed = bus.close({ timeout: 60_000 });
    release.resolve();
    await closed;
    expect(handled).toEqual(handled.map(() => range(400)));
  });

  test('closes a subscription whose backlog never empties, once it has caught up with the close', async (lab) => {
    const bus = await lab.bus();
    let handled = 0;
    await bus.subscribe(lab.id, () => bus.publish(lab.id, handled++), { prefetch: 2 });
    await publishAll(bus, lab.id, range(20));
    await bus.close();
    expect(handled).toBeGreaterThanOrEqual(20);
  });

  test('stays connected while many subscriptions close before the broker has answered their drain', async (lab) => {
    const bus = await lab.bus();
    const churn = async () => {
      for (const _ of range(15)) await (await bus.subscribe(lab.id, () => {})).close();
    };
    await Promise.all(range(10).map(churn));
    expect(bus.status()).toMatchObject({ state: 'connected', counters: { reconnects: 0 } });
  });

  test('does not use up the delivery attempts of messages that members merely held', async (lab) => {
    const [bus, channel] = [await lab.bus(), `counted/${lab.id}`];
    await bus.declare(channel, { group: 'g' });
    await publishAll(bus, channel, [1, 2]);
    for (const _ of range(12)) {
      const member = await lab.bus();
      await arrived(await lab.collect(member, channel, { group: 'g', ack: 'manual' }), 2);
      await member.close({ timeout: 0 });
    }
    lab.errors = lab.errors.filter(({ code }) => code !== 'TIMEOUT');
    expect(dataOf(await arrived(await lab.collect(bus, channel, { group: 'g' }), 2))).toEqual([1, 2]);
  });

  test('hands an exclusive group to the standby when the active member is cut off', async (lab) => {
    const [proxy, bus] = [await lab.proxy(), await lab.bus()];
    const options = { group: 'g', exclusive: true };
    const held = await lab.collect(await lab.bus({ url: proxy.url }), lab.id, {
      ...options,
      ack: 'manual',
      prefetch: 1,
    });
    const standby = await lab.collect(bus, lab.id, options);
    await publishAll(bus, lab.id, range(5));
    await arrived(held, 1);
    expect(standby).toEqual([]);
    proxy.refuse();
    proxy.cut();
    await lab.reported('CONNECTION');
    expect(dataOf(await arrived(standby, 5))).toEqual(range(5));
  });

  test('keeps each key with one member, and shares the keys out again when another joins', async (lab) => {
    const bus = await lab.bus();
    const publish = () => Promise.all(range(24).map((n) => bus.publish(lab.id, n, { key: `k${n % 6}` })));
    const first = await lab.collect(bus, lab.id, { group: 'g' });
    await publish();
    (await arrived(first, 24)).length = 0;
    const second = await lab.collect(bus, lab.id, { group: 'g' });
    await publish();
    await until(() => first.length + second.length === 24);
    const [ours, theirs] = [first, second].map((messages) => new Set(messages.map(({ key }) => key)).size);
    expect([ours + theirs, theirs > 0]).toEqual([6, true]);
  });

  test('restores a subscription whose queue is deleted', async (lab) => {
    const bus = await lab.bus();
    const received = await lab.collect(bus, lab.id, { group: 'g' });
    await lab.manage('broker', 'destroyQueue', `g:${lab.id}:global`, true);
    await lab.reported('CONNECTION', /restored/);
    await lab.restored(bus);
    await bus.publish(lab.id, 'after');
    expect([dataOf(await arrived(received, 1)), bus.status().counters.reconnects]).toEqual([['after'], 0]);
  });

  test('creates no queue by answering a requester that has gone', async (lab) => {
    const [requester, responder, release, seen] = [await lab.bus(), await lab.bus(), deferred(), []];
    await responder.respond(lab.id, ({ replyTo }) => seen.push(replyTo) && release.promise);
    const address = `gone-${lab.id}`;
    const annotations = { 'x-opt-jms-reply-to': 2 };
    await lab.sendRaw(lab.id, {
      body: 'ask',
      reply_to: address,
      correlation_id: 'c',
      message_annotations: annotations,
    });
    expect(await arrived(seen, 1)).toEqual([`temp-queue://${address}`]);
    release.resolve('late');
    await requester.request(lab.id);
    expect(await queuesOf(lab)).not.toContain(address);
  });

  test('keeps replies on temporary queues from a wildcard that matches their address', async (lab) => {
    const [bus, seen] = [await lab.bus(), []];
    const heard = [];
    await bus.subscribe('+', ({ channel }) => heard.push(channel));
    await bus.respond(`${lab.id}/ask`, ({ replyTo }) => seen.push(replyTo));
    await bus.request(`${lab.id}/ask`);
    await bus.publish(lab.id, 'end');
    await until(() => heard.includes(lab.id));
    expect(heard).not.toContain(seen[0].replace('temp-queue://', ''));
  });
}
