import { expect, vi } from 'vitest';
import { startClosingChild } from '../child.js';
import { arrived, dataOf, fails, range, until } from '../fixture.js';

export function wholeBroker(it) {
  it('declares nothing that RabbitMQ 4 refuses', async (t) => {
    const bus = await t.bus();
    await bus.declare(t.id, { group: 'g' });
    await t.collect(bus, t.id, { group: 'g', exclusive: true });
    await t.collect(bus, t.id);
    await bus.respond(t.id, () => 1);
    await bus.respond(t.id, () => 1, { broadcast: true });
    await bus.request(t.id, 1, { replyTo: `${t.id}/replies` });
    const list = async (...args) => JSON.parse(await t.broker.ctl(...args, '--formatter=json'));
    const [queues, channels, connections] = await Promise.all([
      list('list_queues', 'name', 'durable', 'exclusive'),
      list('list_channels', 'global_prefetch_count'),
      list('list_connections', 'frame_max'),
    ]);
    const ours = queues.filter(({ name }) => name.includes(t.id));
    expect(ours).toHaveLength(8);
    expect(ours.filter(({ durable, exclusive }) => !durable && exclusive !== true)).toEqual([]);
    expect(new Set(channels.map((channel) => channel.global_prefetch_count))).toEqual(new Set([0]));
    expect(Math.min(...connections.map((connection) => connection.frame_max))).toBeGreaterThanOrEqual(8192);
  });

  it('goes on consuming during a resource alarm, closes in spite of it, and publishes after it', async (t) => {
    const bus = await t.bus();
    await bus.declare(t.id, { group: 'g' });
    await Promise.all(range(50).map((value) => bus.publish(t.id, value)));
    const child = startClosingChild(t, t.broker.url);
    await arrived(child.lines, 1);

    const alarm = '{resource_limit, memory, node()}';
    await t.broker.ctl('eval', `rabbit_alarm:set_alarm({${alarm}, []}).`);
    let held;
    let received;
    try {
      await fails(bus.publish(`${t.id}/other`, 1, { timeout: 200 }), 'TIMEOUT');
      held = bus.publish(t.id, 50, { timeout: 60_000 });
      await t.reported('OVERFLOW', /low on memory/);
      received = await t.collect(bus, t.id, { group: 'g', prefetch: 5 });
      expect(dataOf(await arrived(received, 50))).toEqual(range(50));
      child.stdin.end();
      expect((await child.finished()).sort()).toEqual(['OVERFLOW', 'TIMEOUT', 'closed', 'ready']);
    } finally {
      await t.broker.ctl('eval', `rabbit_alarm:clear_alarm(${alarm}).`);
    }
    await held;
    await arrived(received, 51);
    expect(bus.status().counters.reconnects).toBe(0);
  });

  it('comes back when an operator closes its connections', async (t) => {
    const bus = await t.bus();
    await bus.respond(t.id, ({ data }) => data);
    await bus.request(t.id, 1);
    await t.broker.ctl('close_all_connections', 'maintenance');
    await t.reported('CONNECTION', /maintenance/);
    expect((await bus.request(t.id, 2)).data).toBe(2);
  });

  it("outlasts the broker's consumer timeout: an overdue message comes again, and a lock is kept", async (t) => {
    const limits = 'application:set_env([{rabbit, [{consumer_timeout, 3000}, {channel_tick_interval, 100}]}]).';
    await t.broker.ctl('eval', limits);
    // Brings each renewal of the lock's token forward, to keep pace with the shortened timeout.
    vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
    t.after(() => vi.useRealTimers());
    const bus = await t.bus({ keepAlive: 0 });
    await bus.declare(`${t.id}/exclusive`, { group: 'g' });
    const members = [];
    for (const _ of range(2)) members.push(await t.collect(bus, `${t.id}/exclusive`, { group: 'g', exclusive: true }));
    const overdue = await t.collect(bus, t.id, { group: 'g', ack: 'manual' });
    await bus.publish(t.id, 1);
    await until(() => vi.advanceTimersByTime(3000) && overdue.length === 2);
    overdue[1].ack();
    expect([overdue[0].signal.aborted, overdue[1].attempt]).toEqual([true, 2]);
    expect(await t.reported('TIMEOUT', /consumer_timeout/)).toHaveLength(1);

    await Promise.all(range(4).map((value) => bus.publish(`${t.id}/exclusive`, value)));
    expect(dataOf(await arrived(members[0], 4))).toEqual(range(4));
  });
}
