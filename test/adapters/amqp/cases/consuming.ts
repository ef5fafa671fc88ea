import { deferred } from 'patchbus/adapter';
import { expect } from 'vitest';
import { arrived, dataOf, fails, range, until } from '../fixture.js';

const publishAll = (bus, channel, values) => Promise.all(values.map((value) => bus.publish(channel, value)));
const failing = () => Promise.reject(new Error('broken'));

export function consuming(it) {
  it("names a group's queue as the manual says, and declares it durable", async (t) => {
    await (await t.bus()).declare(`${t.id}/+/created`, { group: 'billing' });
    await (await t.bus({ exchange: `${t.id}:x` })).declare('orders/*', { group: 'billing' });
    const raw = await t.raw();
    for (const name of [`patchbus.group:billing:${t.id}/+/created`, `patchbus.group@${t.id}%3Ax:billing:orders/*`]) {
      await raw.checkQueue(name);
      await raw.assertQueue(name, { durable: true });
    }
  });

  it('keeps apart two groups whose queue names are shortened alike', async (t) => {
    const bus = await t.bus();
    const [group, stem] = ['g'.repeat(100), `${t.id}/${'ü'.repeat(100)}`];
    const [one, two] = await Promise.all([1, 2].map((end) => t.collect(bus, `${stem}/${end}`, { group })));
    await Promise.all([publishAll(bus, `${stem}/1`, [1, 1]), publishAll(bus, `${stem}/2`, [2, 2])]);
    expect([dataOf(await arrived(one, 2)), dataOf(await arrived(two, 2))]).toEqual([
      [1, 1],
      [2, 2],
    ]);
  });

  it('leaves no queue behind for a subscription without a group', async (t) => {
    const bus = await t.bus();
    await (await bus.subscribe(t.id, () => {})).close();
    await fails(bus.request(t.id), 'NO_RESPONDER');
  });

  it("handles the broker's backlog of a subscription without a group before it closes", async (t) => {
    const bus = await t.bus();
    const release = deferred();
    const handled = [];
    await bus.subscribe(t.id, ({ data }) => release.promise.then(() => handled.push(data)), { prefetch: 2 });
    await publishAll(bus, t.id, range(50));
    const closed = bus.close();
    release.resolve();
    await closed;
    expect(handled).toEqual(range(50));
  });

  it('uses a queue that has other arguments, and says so if it is of another type', async (t) => {
    const raw = await t.raw();
    await raw.assertQueue(`patchbus.group:limited:${t.id}`, { maxLength: 100 });
    await raw.assertQueue(`patchbus.group:classic:${t.id}`, { arguments: { 'x-queue-type': 'classic' } });
    const bus = await t.bus();
    const limited = await t.collect(bus, t.id, { group: 'limited' });
    expect(t.errors).toEqual([]);
    const classic = await t.collect(await t.bus({ queueType: 'quorum' }), t.id, { group: 'classic' });
    await t.reported('INVALID_OPTION', /other settings/);
    await bus.publish(t.id, 1);
    await Promise.all([arrived(limited, 1), arrived(classic, 1)]);
  });

  it('fails only the subscription that the broker refuses, and says why', async (t) => {
    const bus = await t.bus({ url: t.url('picky'), queueArguments: { 'x-max-length': 'many' } });
    const received = await t.collect(bus, t.id);
    await fails(t.collect(bus, `${t.id}/secret`), 'AUTH', /topic/);
    await fails(t.collect(bus, t.id, { group: 'g' }), 'INVALID_OPTION', /x-max-length/);
    await (await t.raw()).assertQueue(`patchbus.group:locked:${t.id}`, { exclusive: true });
    await fails(t.collect(await t.bus(), t.id, { group: 'locked' }), 'REJECTED', /RESOURCE_LOCKED/);
    await bus.publish(t.id, 1);
    await arrived(received, 1);
  });

  it('says when the connection has no channel left, and has one again after a close', async (t) => {
    const bus = await t.bus({ native: { channelMax: 20 } });
    const subscribe = () => bus.subscribe(t.id, () => {});
    const results = await Promise.allSettled(range(30).map(subscribe));
    const open = results.filter(({ value }) => value);
    expect(new Set(results.map(({ reason }) => reason?.code))).toEqual(new Set([undefined, 'OVERFLOW']));
    await Promise.all(open.map(({ value }) => value.close()));
    for (const _ of range(40)) await (await subscribe()).close();
  });

  it('does not let one unfinished message use up the prefetch', async (t) => {
    const bus = await t.bus();
    const seen = [];
    await bus.subscribe(t.id, ({ data, ack }) => seen.push(data) > 1 && ack(), { ack: 'manual', prefetch: 3 });
    await publishAll(bus, t.id, range(50));
    expect(await arrived(seen, 50)).toEqual(range(50));
  });

  it('acknowledges messages that finish together with one frame', async (t) => {
    const proxy = await t.proxy();
    const bus = await t.bus({ url: proxy.url });
    const held = await t.collect(bus, t.id, { group: 'g', ack: 'manual' });
    await publishAll(bus, t.id, range(50));
    await arrived(held, 50);
    const sent = [];
    proxy.watch((bytes, direction) => direction === 'toBroker' && sent.push(bytes));
    for (const message of held.reverse()) message.ack();
    await bus.close();
    // The method basic.ack, then the delivery tag and the flag "multiple".
    expect(
      Buffer.concat(sent)
        .toString('hex')
        .match(/003c0050.{18}/g),
    ).toEqual(['003c0050000000000000003201']);
  });

  it("never hands an 'at-most-once' group a message a second time", async (t) => {
    const options = { group: 'g', delivery: 'at-most-once' };
    const [first, second] = await Promise.all([t.bus(), t.bus()]);
    const held = await t.collect(first, t.id, { ...options, ack: 'manual' });
    await first.publish(t.id, 'once');
    await arrived(held, 1);
    await first.close();
    const received = await t.collect(second, t.id, options);
    await second.publish(t.id, 'next');
    expect(dataOf(await arrived(received, 1))).toEqual(['next']);
    expect([second.status().counters.dropped, t.warnings]).toEqual([
      1,
      [expect.stringMatching(/skipped.*'at-least-once'/)],
    ]);
  });

  it('warns that a subscription without a group has lost its queue with the connection', async (t) => {
    const proxy = await t.proxy();
    const bus = await t.bus({ url: proxy.url });
    await Promise.all([t.collect(bus, `${t.id}/kept`, { group: 'g' }), t.collect(bus, `${t.id}/lost`)]);
    proxy.cut();
    await t.reported('CONNECTION');
    await t.restored(bus);
    expect(t.warnings).toEqual([expect.stringMatching(/\/lost" lost its queue.*Use a group/)]);
  });

  it('counts redeliveries on a quorum queue, whose limit is out of reach', async (t) => {
    const bus = await t.bus({ queueType: 'quorum' });
    const seen = [];
    const handler = ({ attempt, headers, ack, nack }) => (seen.push({ attempt, headers }) < 25 ? nack() : ack());
    await bus.subscribe(t.id, handler, { group: 'g', ack: 'manual', retry: { delay: 0 } });
    await bus.publish(t.id, 1);
    expect(await arrived(seen, 25)).toEqual(range(25).map((index) => ({ attempt: index + 1, headers: {} })));
    // RabbitMQ 3 has no limit by default, so only the argument shows that version 4 would not drop the message.
    const args = { 'x-queue-type': 'quorum', 'x-delivery-limit': 20 };
    const redeclared = (await t.raw()).assertQueue(`patchbus.group:g:${t.id}`, { arguments: args });
    await expect(redeclared).rejects.toThrow(/x-delivery-limit.*2147483647/);
  });

  for (const queueType of ['classic', 'quorum']) {
    it(`declares a deleted ${queueType} queue again, and settles nothing that came from the old one`, async (t) => {
      const bus = await t.bus({ queueType });
      const held = await t.collect(bus, t.id, { group: 'g', ack: 'manual' });
      await bus.publish(t.id, 'before');
      await arrived(held, 1);
      await (await t.raw()).deleteQueue(`patchbus.group:g:${t.id}`);
      await t.reported('CONNECTION', /cancelled/);
      await t.restored(bus);
      await bus.publish(t.id, 'after');
      (await arrived(held, 2))[0].ack();
      await bus.close();
      expect(dataOf(await arrived(await t.collect(await t.bus({ queueType }), t.id, { group: 'g' }), 1))).toEqual([
        'after',
      ]);
    });

    it(`gets a burst of single acknowledgements to a ${queueType} queue before it closes`, async (t) => {
      const raw = await t.raw();
      for (const round of range(6)) {
        const [bus, channel] = [await t.bus({ queueType }), `${t.id}/${round}`];
        const held = await t.collect(bus, channel, { group: 'g', ack: 'manual', prefetch: 500, exclusive: round > 2 });
        await publishAll(bus, channel, range(500));
        for (const message of (await arrived(held, 500)).slice(1)) message.ack();
        await bus.close();
        await until(async () => (await raw.checkQueue(`patchbus.group:g:${channel}`)).messageCount === 1);
      }
    });

    it(`keeps dead letters although their ${queueType} queue was deleted and a wildcard takes them`, async (t) => {
      const exchange = t.id;
      const bus = await t.bus({ queueType, exchange });
      const overheard = await t.collect(bus, '#');
      const deadLettered = (count) => until(() => bus.status().counters.deadLettered === count);
      await bus.subscribe('a', failing, { group: 'g', retry: false });
      await bus.publish('a', 'first');
      await deadLettered(1);
      const deleted = await (await t.raw()).deleteQueue(`patchbus.group@${exchange}:dead-letter:dead-letter/g`);
      await publishAll(bus, 'a', ['second', 'third']);
      await Promise.all([deadLettered(3), arrived(overheard, 6)]);
      const kept = await t.collect(bus, 'dead-letter/g', { group: 'dead-letter' });
      expect([deleted.messageCount, dataOf(await arrived(kept, 2))]).toEqual([1, ['second', 'third']]);
      await t.reported('REJECTED', /broken/);
    });
  }

  const triggers = {
    'a new subscription': ({ bus, id }) => bus.subscribe(`${id}/other`, () => {}),
    'a declaration': ({ bus, id }) => bus.declare(`${id}/other`, { group: id }),
    'a subscription that is being restored': async ({ t, raw, id }) => {
      await raw.deleteQueue(`patchbus.group@${id}:${id}:${id}/jobs`);
      await t.reported('CONNECTION', /cancelled/);
    },
    'a dead letter': async ({ t, raw, id }) => {
      raw.sendToQueue(`patchbus.group@${id}:${id}:${id}/jobs`, Buffer.from('1'));
      await t.reported('REJECTED', /handler/);
      await t.reported('CONNECTION', /exchange .* was deleted/);
    },
  };
  for (const [who, act] of Object.entries(triggers)) {
    it(`restores a deleted exchange and its bindings when ${who} finds it missing`, async (t) => {
      const { id } = t;
      const [bus, raw] = await Promise.all([t.bus({ exchange: id }), t.raw()]);
      const received = await t.collect(bus, `${id}/news`);
      await bus.subscribe(`${id}/jobs`, failing, { group: id, retry: { attempts: 1 } });
      await raw.deleteExchange(id);
      await act({ t, bus, raw, id });
      const probe = async () =>
        (await t.raw()).checkExchange(id).then(
          () => true,
          () => false,
        );
      await until(probe);
      await t.restored(bus);
      raw.publish(id, `${id}.news`, Buffer.from('7'));
      expect(dataOf(await arrived(received, 1))).toEqual([7]);
      await bus.close();
      // The failing job comes again on the new connection.
      t.errors = t.errors.filter(({ code, message }) => code !== 'CONNECTION' && !message.includes('handler'));
    });
  }
}
