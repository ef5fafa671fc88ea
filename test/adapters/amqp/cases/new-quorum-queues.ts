import { expect } from 'vitest';
import { arrived, dataOf, range, until } from '../fixture.js';

const QUORUM = { queueType: 'quorum' };
const queueOf = (t) => `patchbus.group:g:${t.id}`;
const lockOf = (t) => `patchbus.lock:${queueOf(t)}`;

/** Stands in for a bus that is in the middle of creating the queue. */
async function holdLock(t) {
  const raw = await t.raw();
  await raw.assertQueue(lockOf(t), { exclusive: true, durable: false });
  return () => raw.deleteQueue(lockOf(t));
}

async function carriesOne(t, bus, subscribing) {
  const received = await subscribing;
  await bus.publish(t.id, 1);
  expect(dataOf(await arrived(received, 1))).toEqual([1]);
}

export function newQuorumQueues(it) {
  it('leaves a queue alone while another holds its lock, and leaves no lock behind', async (t) => {
    const release = await holdLock(t);
    const bus = await t.bus({ ...QUORUM, url: t.url('least') });
    const subscribing = t.collect(bus, t.id, { group: 'g' });
    await bus.declare(t.id, { group: 'later' });
    expect(await t.exists(queueOf(t))).toBe(false);
    await release();
    await carriesOne(t, bus, subscribing);
    await holdLock(t);
  });

  it('goes on when the holder of the lock has stalled', async (t) => {
    await holdLock(t);
    const bus = await t.bus(QUORUM);
    await carriesOne(t, bus, t.collect(bus, t.id, { group: 'g' }));
  });

  it("serves a user who may configure only groups' queues", async (t) => {
    const bus = await t.bus({ ...QUORUM, url: t.url('grouped') });
    await carriesOne(t, bus, t.collect(bus, t.id, { group: 'g' }));
  });

  it('lets one bus start several members of a new group at once', async (t) => {
    const bus = await t.bus(QUORUM);
    const members = await Promise.all(range(4).map(() => t.collect(bus, t.id, { group: 'g' })));
    await Promise.all(range(4).map((value) => bus.publish(t.id, value)));
    await until(() => members.flat().length >= 4);
    expect(dataOf(members.flat()).sort()).toEqual(range(4));
  });

  it('lets exclusive members create their token queue at once', async (t) => {
    const buses = await Promise.all(range(4).map(() => t.bus(QUORUM)));
    await buses[0].declare(t.id, { group: 'g' });
    const members = await Promise.all(buses.map((bus) => t.collect(bus, t.id, { group: 'g', exclusive: true })));
    await Promise.all(range(4).map((value) => buses[0].publish(t.id, value)));
    await until(() => members.flat().length >= 4);
    expect(members.map(({ length }) => length).sort()).toEqual([0, 0, 0, 4]);
  });
}
