import { expect } from 'vitest';
import { arrived, dataOf, fails, range, until } from '../fixture.js';

/** Sets up, as an operator would, an exchange and the queues bound to it by these keys. */
async function provision(t, bindings, type = 'topic') {
  const raw = await t.raw();
  await raw.assertExchange(t.id, type);
  for (const [queue, key] of Object.entries(bindings)) {
    await raw.assertQueue(queue, { maxLength: 1000 });
    if (key) await raw.bindQueue(queue, t.id, key);
  }
  return raw;
}

/** Its user may configure nothing. */
const tenant = (t, options) => t.bus({ url: t.url('tenant'), exchange: t.id, declare: false, ...options });

export function existingBroker(it) {
  it("uses the user's exchange as it is, though it may not configure it and its type differs", async (t) => {
    await provision(t, {}, 'direct');
    const received = await t.collect(await t.bus({ exchange: t.id }), 'orders/created');
    await (await t.bus({ url: t.url('tenant'), exchange: t.id })).publish('orders/created', 1);
    await arrived(received, 1);
  });

  it('fails with AUTH when it may not declare what it needs', async (t) => {
    await fails(t.bus({ url: t.url('tenant'), exchange: t.id }), 'AUTH', new RegExp(`exchange "${t.id}"`));
    await fails(t.collect(await t.bus({ url: t.url('tenant') }), t.id), 'AUTH', /declare: false/);
  });

  it('consumes from a named queue, and tells each message its channel', async (t) => {
    await provision(t, { [t.id]: 'orders.#' });
    const bus = await tenant(t, { consumeFrom: { 'orders.*': t.id } });
    await bus.declare('orders/*', { group: 'billing' });
    await bus.publish('orders/eu/created', 1);
    const [message] = await arrived(await t.collect(bus, 'orders/*', { group: 'billing' }), 1);
    expect([message.channel, message.data]).toEqual(['orders/eu/created', 1]);
  });

  it('sends straight to a named queue, and says if it is missing', async (t) => {
    const queue = `${t.id} resize/#1.x`;
    await provision(t, { [queue]: undefined });
    const sendTo = { 'jobs/resize': queue, 'jobs/lost': `${t.id}-missing` };
    const bus = await tenant(t, { sendTo, consumeFrom: sendTo });
    await bus.publish('jobs/resize', 1);
    expect((await arrived(await t.collect(bus, 'jobs/resize'), 1))[0].channel).toBe('jobs/resize');
    await fails(bus.publish('jobs/lost', 1), 'REJECTED', /Create the queue "\w+-missing"/);
    await fails(bus.request('jobs/lost'), 'NO_RESPONDER');
    await fails(t.collect(bus, 'jobs/lost'), 'REJECTED', /no queue '\w+-missing'/);
  });

  it("finds a group's and a responder's queue under their usual names", async (t) => {
    await provision(t, { [`patchbus.group@${t.id}:g:a/+`]: 'a.*', [`patchbus.responders@${t.id}:b`]: 'b' });
    const bus = await tenant(t);
    const received = await t.collect(bus, 'a/+', { group: 'g' });
    await bus.respond('b', () => bus.publish('a/1', 1).then(() => 'done'));
    expect([(await bus.request('b')).data, dataOf(await arrived(received, 1))]).toEqual(['done', [1]]);
  });

  it('requests and responds without declaring, through the exchange or straight to the queue', async (t) => {
    await provision(t, { [t.id]: 'count', [`${t.id}-replies`]: undefined });
    await (await tenant(t, { consumeFrom: { count: t.id } })).respond('count', async function* ({ data }) {
      yield* range(data);
    });
    for (const sendTo of [{}, { count: t.id }]) {
      const bus = await tenant(t, { sendTo });
      expect((await bus.request('count', 1)).data).toBe(0);
      expect(dataOf(await bus.requestMany('count', 100).toArray())).toEqual(range(100));
      await fails(bus.request('nobody'), 'NO_RESPONDER');
    }
    const bus = await tenant(t, { consumeFrom: { replies: `${t.id}-replies` } });
    expect((await bus.request('count', 1, { replyTo: 'replies' })).native.fields.routingKey).toBe(`${t.id}-replies`);
  });

  it('refuses at once what would need a declaration', async (t) => {
    await provision(t, {});
    const bus = await tenant(t);
    await fails(t.collect(bus, 'a'), 'UNSUPPORTED', /"consumeFrom"/);
    await fails(
      bus.respond('a', () => 1, { broadcast: true }),
      'UNSUPPORTED',
      /"consumeFrom"/,
    );
    await fails(bus.request('a', 1, { replyTo: 'b' }), 'UNSUPPORTED', /"consumeFrom"/);
    await fails(t.collect(bus, 'a', { group: 'g', exclusive: true }), 'UNSUPPORTED');
    await fails(bus.declare('a', { group: 'g' }), 'UNSUPPORTED', /Create and bind/);
    await fails(t.collect(bus, 'a', { group: 'g' }), 'REJECTED', /no queue 'patchbus\.group@\w+:g:a'/);
  });

  it('holds a failed message until some queue takes its dead letter', async (t) => {
    const raw = await provision(t, { [t.id]: 'a', [`${t.id}-dead`]: undefined });
    const bus = await tenant(t, { consumeFrom: { a: t.id } });
    await bus.subscribe('a', ({ nack }) => nack({ requeue: false }), { group: 'g' });
    await bus.publish('a', 'poison');
    await t.reported('REJECTED', /No queue took.*is held/);
    await raw.bindQueue(`${t.id}-dead`, t.id, 'dead-letter.*');
    await until(() => bus.status().counters.deadLettered === 1);
    expect(`${(await raw.get(`${t.id}-dead`)).content}`).toBe('poison');
    await t.reported('REJECTED');
  });

  it('keeps reporting a named queue that was deleted, and resumes when it is back', async (t) => {
    const raw = await provision(t, { [t.id]: 'a' });
    const bus = await tenant(t, { consumeFrom: { a: t.id } });
    const received = await t.collect(bus, 'a');
    await raw.deleteQueue(t.id);
    await t.reported('CONNECTION', /cancelled/);
    await until(() => t.errors.length > 1);
    await provision(t, { [t.id]: 'a' });
    await bus.publish('a', 1);
    await arrived(received, 1);
    await t.reported('REJECTED', /no queue/);
  });

  it('keeps one member active on a named queue', async (t) => {
    await provision(t, { [t.id]: 'a' });
    const buses = await Promise.all(range(2).map(() => t.bus({ exchange: t.id, consumeFrom: { a: t.id } })));
    const active = await t.collect(buses[0], 'a', { group: 'g', exclusive: true });
    const standby = await t.collect(buses[1], 'a', { group: 'g', exclusive: true });
    await Promise.all(range(10).map((value) => buses[1].publish('a', value)));
    await arrived(active, 10);
    await buses[0].close();
    await buses[1].publish('a', 10);
    expect(dataOf(await arrived(standby, 1))).toEqual([10]);
  });
}
