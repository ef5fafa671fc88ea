import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Bus, Message } from '../../index.js';
import type { Cases } from '../declare.js';
import { ascending, dataOf, fails, range, type TestContext } from '../test-context.js';

const ROUND = 40;

/** Publishes each value with its own key, so that a broker with partitions spreads them. */
async function spread(t: TestContext, channel: string, values: readonly number[]): Promise<void> {
  await Promise.all(values.map((value) => t.bus.publish(channel, value, { key: `key-${value}` })));
}

/** Waits until the members have the numbers below `count` between them, and checks that none came twice. */
async function eachOnce(t: TestContext, members: readonly Message[][], count: number): Promise<void> {
  await t.until('the group has them all', () => members.flat().length >= count);
  assert.deepEqual(ascending(dataOf(members.flat())), range(count));
}

/**
 * Publishes until every member has had a share, checks that each message went to one of them, and returns the count.
 * It may take more than one round, since a broker can confirm a member a moment before it assigns messages to it.
 */
async function shareAmong(t: TestContext, channel: string, members: readonly Message[][]): Promise<number> {
  let sent = 0;
  do {
    assert.ok(sent < 5 * ROUND, `shared ${members.map(({ length }) => length).join(' to ')}`);
    await spread(t, channel, range(sent + ROUND).slice(sent));
    sent += ROUND;
    await eachOnce(t, members, sent);
  } while (members.some(({ length }) => length === 0));
  return sent;
}

export const groups: Cases = (test) => {
  test('shares the messages among the members of a group, and gives each group all of them', {
    needs: ['groups'],
  }, async (t) => {
    const one = await t.collect(t.name('a'), { group: t.group });
    const two = await t.collect(t.name('a'), { group: t.group }, await t.connect());
    const other = await t.collect(t.name('a'), { group: `${t.group}-2` });
    const sent = await shareAmong(t, t.name('a'), [one, two]);
    assert.deepEqual(ascending(dataOf(await t.arrived(other, sent))), range(sent));
  });

  test('lets two members live on one bus', { needs: ['groups'] }, async (t) => {
    const members = await Promise.all(range(2).map(() => t.collect(t.name('a'), { group: t.group })));
    await shareAmong(t, t.name('a'), members);
  });

  test('takes in members that all start a new group at the same moment', { needs: ['groups'] }, async (t) => {
    const buses = await Promise.all(range(3).map(() => t.connect()));
    const members = await Promise.all(buses.map((bus) => t.collect(t.name('a'), { group: t.group }, bus)));
    await spread(t, t.name('a'), range(20));
    await eachOnce(t, members, 20);
  });

  test('keeps what is published straight after several have declared a new group at the same moment', {
    needs: ['durableGroups'],
  }, async (t) => {
    const buses = await Promise.all(range(3).map((index) => t.connectAs(`worker${index}`)));
    await Promise.all(
      buses.map(async (bus, index) => {
        await bus.declare(t.name('a'), { group: t.group });
        await bus.publish(t.name('a'), index);
      }),
    );
    // Subscribe on every bus: a broker without failover keeps each client's share for that client.
    const members = await Promise.all(buses.map((bus) => t.collect(t.name('a'), { group: t.group }, bus)));
    await eachOnce(t, members, 3);
  });

  test('lets one group name serve several patterns', { needs: ['groups'] }, async (t) => {
    const orders = await t.collect(t.name('orders/*'), { group: t.group });
    const refunds = await t.collect(t.name('refunds'), { group: t.group }, await t.connect());
    await spread(t, t.name('orders/eu'), range(10));
    await spread(t, t.name('refunds'), [10, 11, 12, 13]);
    assert.deepEqual(ascending(dataOf(await t.arrived(orders, 10))), range(10));
    assert.deepEqual(ascending(dataOf(await t.arrived(refunds, 4))), [10, 11, 12, 13]);
  });

  test('keeps messages, in order, while all members are away', { needs: ['durableGroups'] }, async (t) => {
    await t.publishAll(t.name('a'), ['before the group']);
    const first = await t.connectAs('worker');
    const early = await t.collect(t.name('a'), { group: t.group }, first);
    await first.close();
    await t.publishAll(t.name('a'), range(250));
    const second = await t.connectAs('worker');
    const received = await t.collect(t.name('a'), { group: t.group, prefetch: 10 }, second);
    assert.deepEqual([early, dataOf(await t.arrived(received, 250))], [[], range(250)]);
    assert.ok(t.spy(second).mostUnsettled <= 10);
  });

  test('keeps messages for a declared group until its first member starts', { needs: ['durableGroups'] }, async (t) => {
    await t.bus.declare(t.name('jobs/+'), { group: t.group });
    await t.publishAll(t.name('jobs/mail'), [1]);
    await t.bus.declare(t.name('jobs/+'), { group: t.group });
    await t.publishAll(t.name('jobs/mail'), [2]);
    const received = await t.collect(t.name('jobs/+'), { group: t.group });
    await t.bus.declare(t.name('jobs/+'), { group: t.group });
    await t.publishAll(t.name('jobs/mail'), [3]);
    assert.deepEqual(dataOf(await t.arrived(received, 3)), [1, 2, 3]);
  });

  test('redelivers to another member, or else to the same client id, when a consumer dies mid-message', {
    needs: ['durableGroups'],
  }, async (t) => {
    const dying = await t.connectAs('worker');
    const held = await t.collect(t.name('a'), { group: t.group, ack: 'manual' }, dying);
    await t.publishAll(t.name('a'), [1, 2]);
    await t.arrived(held, 2);
    t.cut(dying);
    await dying.close({ timeout: 0 });
    const successor = await t.connectAs(t.capabilities.failover ? 'successor' : 'worker');
    assert.deepEqual(dataOf(await t.arrived(await t.collect(t.name('a'), { group: t.group }, successor), 2)), [1, 2]);
  });

  test('loses nothing when a busy member leaves', { needs: ['groups'] }, async (t) => {
    const handled = new Set<unknown>();
    const leaver = await t.connect();
    let begun = false;
    const slowly = async ({ data }: { data: unknown }): Promise<void> => {
      begun = true;
      await sleep(2);
      handled.add(data);
    };
    const join = (bus: Bus): Promise<unknown> =>
      bus.subscribe(t.name('a'), ({ data }) => handled.add(data), { group: t.group });
    await join(t.bus);
    await leaver.subscribe(t.name('a'), slowly, { group: t.group, prefetch: 5 });
    await spread(t, t.name('a'), range(100));
    await t.until('the leaver is at work', () => begun);
    await Promise.all([leaver.close(), spread(t, t.name('a'), range(150).slice(100))]);
    // Without failover, the leaver's share may wait for whoever takes its place, as it does behind a gateway.
    if (!t.capabilities.failover) await join(await t.connect());
    await t.until('all are handled', () => handled.size === 150);
  });

  test('refuses an exclusive subscription without a group', async (t) => {
    await fails(t.collect(t.name('a'), { exclusive: true }), 'INVALID_OPTION');
  });

  test('keeps one exclusive member active, and fails over to the other', { needs: ['exclusive'] }, async (t) => {
    await t.bus.declare(t.name('a'), { group: t.group });
    const members = [];
    for (const bus of [await t.connect(), await t.connect()]) {
      members.push({ bus, received: await t.collect(t.name('a'), { group: t.group, exclusive: true }, bus) });
    }
    const all = members.map(({ received }) => received);
    await spread(t, t.name('a'), range(20));
    await t.until('all have arrived', () => all.flat().length >= 20);
    const [standby, active] = members.sort((a, b) => a.received.length - b.received.length);
    assert.deepEqual([standby?.received.length, active?.received.length], [0, 20]);
    await active?.bus.close();
    await spread(t, t.name('a'), range(40).slice(20));
    assert.deepEqual(ascending(dataOf(await t.arrived(standby?.received ?? [], 20))), range(40).slice(20));
  });
};
