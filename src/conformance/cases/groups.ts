import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Bus, Message } from '../../index.js';
import { ascending, type Cases, dataOf, fails, range, type Scene } from '../scene.js';

const ROUND = 40;

/** With a key each, so that a broker with partitions spreads them. */
async function spread(s: Scene, channel: string, values: readonly number[]): Promise<void> {
  await Promise.all(values.map((value) => s.bus.publish(channel, value, { key: `key-${value}` })));
}

/** Waits until the members have the numbers below `count` between them, and checks that none came twice. */
async function eachOnce(s: Scene, members: readonly Message[][], count: number): Promise<void> {
  await s.until('the group has them all', () => members.flat().length >= count);
  assert.deepEqual(ascending(dataOf(members.flat())), range(count));
}

/**
 * Publishes until every member has had a share, checks that each message went to one of them, and returns the count.
 * It may take more than one round, since a broker can confirm a member a moment before it deals to it.
 */
async function shareAmong(s: Scene, channel: string, members: readonly Message[][]): Promise<number> {
  let sent = 0;
  do {
    assert.ok(sent < 5 * ROUND, `shared ${members.map(({ length }) => length).join(' to ')}`);
    await spread(s, channel, range(sent + ROUND).slice(sent));
    sent += ROUND;
    await eachOnce(s, members, sent);
  } while (members.some(({ length }) => length === 0));
  return sent;
}

export const groups: Cases = (test) => {
  test('shares the messages among the members of a group, and gives each group all of them', async (s) => {
    if (await s.lacks('groups')) return;
    const one = await s.collect(s.name('a'), { group: s.group });
    const two = await s.collect(s.name('a'), { group: s.group }, await s.connect());
    const other = await s.collect(s.name('a'), { group: `${s.group}-2` });
    const sent = await shareAmong(s, s.name('a'), [one, two]);
    assert.deepEqual(ascending(dataOf(await s.arrived(other, sent))), range(sent));
  });

  test('lets two members live on one bus', async (s) => {
    if (await s.lacks('groups')) return;
    const members = await Promise.all(range(2).map(() => s.collect(s.name('a'), { group: s.group })));
    await shareAmong(s, s.name('a'), members);
  });

  test('takes in members that all start a new group at the same moment', async (s) => {
    if (await s.lacks('groups')) return;
    const buses = await Promise.all(range(3).map(() => s.connect()));
    const members = await Promise.all(buses.map((bus) => s.collect(s.name('a'), { group: s.group }, bus)));
    await spread(s, s.name('a'), range(20));
    await eachOnce(s, members, 20);
  });

  test('keeps what is published straight after several have declared a new group at the same moment', async (s) => {
    if (await s.lacks('durableGroups')) return;
    const buses = await Promise.all(range(3).map((index) => s.connectAs(`worker${index}`)));
    await Promise.all(
      buses.map(async (bus, index) => {
        await bus.declare(s.name('a'), { group: s.group });
        await bus.publish(s.name('a'), index);
      }),
    );
    // On each bus, since a broker without failover keeps a share for each.
    const members = await Promise.all(buses.map((bus) => s.collect(s.name('a'), { group: s.group }, bus)));
    await eachOnce(s, members, 3);
  });

  test('lets one group name serve several patterns', async (s) => {
    if (await s.lacks('groups')) return;
    const orders = await s.collect(s.name('orders/*'), { group: s.group });
    const refunds = await s.collect(s.name('refunds'), { group: s.group }, await s.connect());
    await spread(s, s.name('orders/eu'), range(10));
    await spread(s, s.name('refunds'), [10, 11, 12, 13]);
    assert.deepEqual(ascending(dataOf(await s.arrived(orders, 10))), range(10));
    assert.deepEqual(ascending(dataOf(await s.arrived(refunds, 4))), [10, 11, 12, 13]);
  });

  test('keeps messages, in order, while all members are away', async (s) => {
    if (await s.lacks('durableGroups')) return;
    await s.publishAll(s.name('a'), ['before the group']);
    const first = await s.connectAs('worker');
    const early = await s.collect(s.name('a'), { group: s.group }, first);
    await first.close();
    await s.publishAll(s.name('a'), range(250));
    const second = await s.connectAs('worker');
    const received = await s.collect(s.name('a'), { group: s.group, prefetch: 10 }, second);
    assert.deepEqual([early, dataOf(await s.arrived(received, 250))], [[], range(250)]);
    assert.ok(s.tap(second).mostUnsettled <= 10);
  });

  test('keeps messages for a declared group until its first member starts', async (s) => {
    if (await s.lacks('durableGroups')) return;
    await s.bus.declare(s.name('jobs/+'), { group: s.group });
    await s.publishAll(s.name('jobs/mail'), [1]);
    await s.bus.declare(s.name('jobs/+'), { group: s.group });
    await s.publishAll(s.name('jobs/mail'), [2]);
    const received = await s.collect(s.name('jobs/+'), { group: s.group });
    await s.bus.declare(s.name('jobs/+'), { group: s.group });
    await s.publishAll(s.name('jobs/mail'), [3]);
    assert.deepEqual(dataOf(await s.arrived(received, 3)), [1, 2, 3]);
  });

  test('redelivers to another member, or else to the same client id, when a consumer dies mid-message', async (s) => {
    if (await s.lacks('durableGroups')) return;
    const doomed = await s.connectAs('worker');
    const held = await s.collect(s.name('a'), { group: s.group, ack: 'manual' }, doomed);
    await s.publishAll(s.name('a'), [1, 2]);
    await s.arrived(held, 2);
    s.cut(doomed);
    await doomed.close({ timeout: 0 });
    const heir = await s.connectAs(s.capabilities.failover ? 'heir' : 'worker');
    assert.deepEqual(dataOf(await s.arrived(await s.collect(s.name('a'), { group: s.group }, heir), 2)), [1, 2]);
  });

  test('loses nothing when a busy member leaves', async (s) => {
    if (await s.lacks('groups')) return;
    const handled = new Set<unknown>();
    const leaver = await s.connect();
    let begun = false;
    const slowly = async ({ data }: { data: unknown }): Promise<void> => {
      begun = true;
      await sleep(2);
      handled.add(data);
    };
    const join = (bus: Bus): Promise<unknown> =>
      bus.subscribe(s.name('a'), ({ data }) => handled.add(data), { group: s.group });
    await join(s.bus);
    await leaver.subscribe(s.name('a'), slowly, { group: s.group, prefetch: 5 });
    await spread(s, s.name('a'), range(100));
    await s.until('the leaver is at work', () => begun);
    await Promise.all([leaver.close(), spread(s, s.name('a'), range(150).slice(100))]);
    // Without failover, the leaver's share may wait for whoever takes its place, as it does behind a gateway.
    if (!s.capabilities.failover) await join(await s.connect());
    await s.until('all are handled', () => handled.size === 150);
  });

  test('keeps one exclusive member active, and fails over to the other', async (s) => {
    await fails(s.collect(s.name('a'), { exclusive: true }), 'INVALID_OPTION');
    if (await s.lacks('exclusive')) return;
    await s.bus.declare(s.name('a'), { group: s.group });
    const members = [];
    for (const bus of [await s.connect(), await s.connect()]) {
      members.push({ bus, received: await s.collect(s.name('a'), { group: s.group, exclusive: true }, bus) });
    }
    const all = members.map(({ received }) => received);
    await spread(s, s.name('a'), range(20));
    await s.until('all have arrived', () => all.flat().length >= 20);
    const [standby, active] = members.sort((a, b) => a.received.length - b.received.length);
    assert.deepEqual([standby?.received.length, active?.received.length], [0, 20]);
    await active?.bus.close();
    await spread(s, s.name('a'), range(40).slice(20));
    assert.deepEqual(ascending(dataOf(await s.arrived(standby?.received ?? [], 20))), range(40).slice(20));
  });
};
