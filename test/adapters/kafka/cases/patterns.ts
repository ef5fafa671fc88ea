import { expect } from 'vitest';
import { arrived, dataOf, range } from '../fixture.js';

async function leaveBacklog(fixture, pattern, counts) {
  const bus = await fixture.bus();
  await bus.declare(fixture.channel(pattern), { group: fixture.group });
  for (const [name, count] of Object.entries(counts)) {
    await Promise.all(range(count).map((n) => bus.publish(fixture.channel(name), n)));
  }
  return bus;
}

const backlogOf = (fixture, count, pattern) =>
  new RegExp(`^${count} message.* on "${fixture.channel(pattern).replace('+', '\\+')}", which has no member`);

export function patterns(test) {
  test('warns of the backlog that a widened pattern leaves, which the old pattern still gets', async (fixture) => {
    const bus = await leaveBacklog(fixture, 'x/eu', { 'x/eu': 3, 'x/us': 1 });
    await fixture.collect(bus, 'x/+', { group: fixture.group });
    await bus.publish(fixture.channel('x/eu'), 3);
    expect(await fixture.warned(backlogOf(fixture, 3, 'x/eu'))).toContain('Subscribe the group to');
    expect(dataOf(await arrived(await fixture.collect(bus, 'x/eu', { group: fixture.group }), 4))).toEqual(range(4));
  });

  test('warns of the backlog that a narrowed pattern leaves, even if the program closes at once', async (fixture) => {
    const bus = await leaveBacklog(fixture, 'x/+', { 'x/eu': 2, 'x/us': 3 });
    await bus.declare(fixture.channel('x/eu'), { group: fixture.group });
    await bus.close();
    expect(await fixture.warned(backlogOf(fixture, 5, 'x/+'))).toContain(`consumer group is "${fixture.group}"`);
  });

  test('finds the backlog of a pattern that has a consumer group of its own', async (fixture) => {
    await leaveBacklog(fixture, 'x/eu', {});
    const bus = await leaveBacklog(fixture, 'x/+', { 'x/us': 2 });
    await fixture.collect(bus, 'x/us', { group: fixture.group });
    expect(await fixture.warned(backlogOf(fixture, 2, 'x/+'))).toContain(
      `"${fixture.group}:${fixture.channel('x/+')}"`,
    );
  });

  test('warns once the last member of the old pattern has left its backlog', async (fixture) => {
    const old = await leaveBacklog(fixture, 'x/eu', { 'x/eu': 3 });
    const held = await arrived(await fixture.collect(old, 'x/eu', { group: fixture.group, ack: 'manual' }), 3);
    await fixture.collect(await fixture.bus(), 'x/+', { group: fixture.group });
    held[0].ack();
    await old.close();
    expect(await fixture.warned(/has no member/)).toMatch(backlogOf(fixture, 2, 'x/eu'));
  });

  test('does not warn of a pattern that is in use, does not overlap, or is read again', async (fixture) => {
    const manual = { group: fixture.group, ack: 'manual' };
    const other = await leaveBacklog(fixture, 'served/eu', { 'served/eu': 1 });
    await fixture.collect(other, 'served/eu', manual);
    for (const name of ['both', 'apart', 'again']) await leaveBacklog(fixture, `${name}/eu`, { [`${name}/eu`]: 1 });
    const bus = await fixture.bus();
    await fixture.collect(bus, 'served/+', manual);
    await Promise.all([fixture.collect(bus, 'both/+', manual), fixture.collect(bus, 'both/eu', manual)]);
    await fixture.collect(bus, 'apart/us', manual);
    await fixture.collect(bus, 'again/+', { ...manual, from: 'earliest' });
    // Closing gives every warning that is still waiting for its delay.
    await bus.close();
    expect(fixture.warnings).toEqual([]);
  });
}
