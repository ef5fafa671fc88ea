import { memory } from 'patchbus/memory';
import { describe, expect, it } from 'vitest';
import { arrived, codeOf, codesOf, collect, dataOf, open, range, start } from '../fixture.js';
import { RawClient } from './raw-client.js';

const failing = () => {
  throw new Error('broken');
};

describe("clients' groups", () => {
  it('take nothing from a server-side group of the same name', async () => {
    const { bus, as } = await start();
    await bus.declare('orders', { group: 'billing' });
    await bus.publish('orders', 'before');
    const atClient = await collect(await as('ada'), 'orders', { group: 'billing' });
    await bus.publish('orders', 'after');
    expect(dataOf(await arrived(atClient, 1))).toEqual(['after']);
    expect(dataOf(await arrived(await collect(bus, 'orders', { group: 'billing' }), 2))).toEqual(['before', 'after']);
  });

  it("take neither the server's dead letters nor its responders' requests", async () => {
    const { bus, as } = await start();
    await bus.subscribe('orders', failing, { group: 'billing', retry: false });
    await bus.publish('orders', 'poison');
    await expect.poll(() => bus.status().counters.deadLettered).toBe(1);
    await bus.respond('ask', () => 'server');

    const ada = await as('ada');
    const deadLetters = await collect(ada, 'dead-letter/billing', { group: 'dead-letter' });
    await collect(ada, 'ask', { group: 'patchbus-responders' });
    expect(dataOf(await Promise.all(range(6).map(() => bus.request('ask'))))).toEqual(Array(6).fill('server'));
    await arrived(await collect(bus, 'dead-letter/billing', { group: 'dead-letter' }), 1);
    expect(deadLetters).toEqual([]);
  });

  it('are shared across clients and gateways, and the server joins one only by its full name', async () => {
    const first = await start();
    const second = await start({}, first.bus);
    const members = [
      await collect(await first.as('ada'), 'jobs', { group: 'workers' }),
      await collect(await second.as('bob'), 'jobs', { group: 'workers' }),
      await collect(first.bus, 'jobs', { group: 'patchbus-client-workers' }),
    ];
    for (const job of range(9)) await first.bus.publish('jobs', job);
    await expect.poll(() => members.map((received) => received.length)).toEqual([3, 3, 3]);
  });

  it('stay apart when their names are as long as they may be', async () => {
    const { bus, as } = await start();
    const ada = await as('ada');
    const [one, two] = await Promise.all(['1', '2'].map((end) => collect(ada, 'a', { group: 'g'.repeat(99) + end })));
    await bus.publish('a', 1);
    await expect.poll(() => [one.length, two.length]).toEqual([1, 1]);
  });

  it("can be kept to their owners by authorize, so that nobody drains another's", async () => {
    const { as } = await start({ authorize: ({ user, group }) => group === undefined || group.startsWith(`${user}.`) });
    const [ada, bob] = [await as('ada'), await as('bob')];
    await ada.declare('news', { group: 'ada.inbox' });
    await ada.publish('news', 1);
    expect(await codeOf(collect(bob, 'news', { group: 'ada.inbox' }))).toBe('AUTH');
    expect(await codeOf(bob.declare('news', { group: 'ada.other' }))).toBe('AUTH');
    await arrived(await collect(ada, 'news', { group: 'ada.inbox' }), 1);
  });

  it('are limited in number across connections, or turned off', async () => {
    const { as } = await start({ maxGroups: 2 });
    const ada = await as('ada');
    await ada.declare('a', { group: 'one' });
    await collect(ada, 'b', { group: 'one' });
    await ada.close();
    const again = await as('ada');
    expect(await codeOf(again.declare('c', { group: 'one' }))).toBe('OVERFLOW');
    expect(await codeOf(collect(again, 'a', { group: 'two' }))).toBe('OVERFLOW');
    await collect(again, 'a', { group: 'one' });

    const off = await start({ maxGroups: 0 });
    expect(await codeOf(collect(await off.as('ada'), 'a', { group: 'one' }))).toBe('UNSUPPORTED');
    const raw = await RawClient.connect(off.gateway.url);
    expect((await raw.call({ type: 'declare', pattern: 'a', group: 'one' })).code).toBe('UNSUPPORTED');
  });

  it('get back what a client held when it died', async () => {
    const { bus, gateway, as } = await start();
    const dying = await RawClient.connect(gateway.url);
    await dying.consume({ pattern: 'jobs', group: 'workers' });
    await bus.publish('jobs', 'half done');
    await dying.frame({ type: 'deliver' });
    const successor = await collect(await as('successor'), 'jobs', { group: 'workers' });
    dying.ws.terminate();
    expect((await arrived(successor, 1)).map(({ data, attempt }) => [data, attempt])).toEqual([['half done', 2]]);
  });
});

describe("a group's message that one member may not receive", () => {
  it('waits, without spinning, for a member that may, and holds up no other message', async () => {
    const refusedAt = [];
    const authorize = ({ user, channel }) =>
      user === 'boss' || channel !== 'jobs/secret' || !refusedAt.push(Date.now());
    const { bus, as } = await start({ authorize });
    const intern = await collect(await as('intern'), 'jobs/+', { group: 'staff' });
    await bus.publish('jobs/secret', 'secret');
    await bus.publish('jobs/open', 'open');
    await arrived(refusedAt, 6);
    // The first five delays are 20, 40, 80, 160 and 320 ms; a slow machine only makes them longer.
    expect(refusedAt[5] - refusedAt[0]).toBeGreaterThan(500);

    const boss = await collect(await as('boss'), 'jobs/+', { group: 'staff' });
    expect([dataOf(await arrived(boss, 1)), dataOf(intern), bus.errors]).toEqual([['secret'], ['open'], []]);
  });

  it('is reported once when such messages fill all of its prefetch', async () => {
    const { bus, as } = await start({ authorize: ({ user, action }) => user === 'boss' || action !== 'receive' });
    const intern = await as('intern');
    await collect(intern, 'jobs', { group: 'staff', prefetch: 2 });
    for (const job of range(5)) await bus.publish('jobs', job);
    expect((await arrived(bus.errors, 1))[0].message).toMatch(/held up by messages it may not receive/);
    const boss = await collect(await as('boss'), 'jobs', { group: 'staff' });
    expect(dataOf(await arrived(boss, 5)).sort()).toEqual(range(5));
    expect([bus.errors.length, intern.errors]).toEqual([1, []]);
  });
});

describe("a client's dead letter", () => {
  const onlyJobs = ({ channel }) => channel === 'jobs';
  const poisonous =
    (handled) =>
    ({ data }) =>
      data === 'good' ? handled.push(data) : failing();

  it.each([
    ['a channel of its choice', 'admin/commands'],
    ["a server-side group's dead letters", undefined],
  ])('does not reach %s unless it may publish there: the gateway keeps it', async (_name, deadLetter) => {
    const { bus, as } = await start({ authorize: onlyJobs });
    const reached = await collect(bus, deadLetter ?? 'dead-letter/billing');
    const ada = await as('ada');
    const handled = [];
    await ada.subscribe('jobs', poisonous(handled), { group: 'billing', retry: false, deadLetter });
    for (const job of ['poison', 'good']) await bus.publish('jobs', job);
    await arrived(handled, 1);

    const [kept] = await arrived(
      await collect(bus, 'dead-letter/patchbus-client-billing', { group: 'dead-letter' }),
      1,
    );
    expect([kept.data, kept.headers['dead-letter-channel'], kept.headers['dead-letter-reason']]).toEqual([
      'poison',
      'jobs',
      'broken',
    ]);
    expect([reached, codesOf(ada.errors), codesOf(bus.errors)]).toEqual([[], ['REJECTED', 'AUTH'], ['REJECTED']]);
  });

  it('is dropped, and reported, when it is refused and there is no group', async () => {
    const { bus, as } = await start({ authorize: onlyJobs });
    const everything = await collect(bus, '#');
    const ada = await as('ada');
    const handled = [];
    await ada.subscribe('jobs', poisonous(handled), { retry: false, deadLetter: 'admin/commands' });
    for (const job of ['poison', 'good']) await bus.publish('jobs', job);
    await arrived(handled, 1);
    expect([everything.map(({ channel }) => channel), codesOf(ada.errors)]).toEqual([
      ['jobs', 'jobs'],
      ['REJECTED', 'AUTH'],
    ]);
  });

  it('is kept by the gateway when it is too large for a frame', async () => {
    const { bus, as } = await start({ maxFrameBytes: 1024 });
    await (await as('ada')).subscribe('jobs', failing, { group: 'g', retry: false });
    const kept = await collect(bus, 'dead-letter/patchbus-client-g');
    await bus.publish('jobs', 'x'.repeat(5000));
    expect((await arrived(kept, 1))[0].data).toHaveLength(5000);
  });

  it('is not acknowledged until the broker has room for it', async () => {
    const { bus, as } = await start({ authorize: onlyJobs }, await open(memory({ maxQueued: 1 })));
    const kept = 'dead-letter/patchbus-client-g';
    await bus.declare(kept, { group: 'dead-letter' });
    await bus.publish(kept, 'earlier');
    const first = await (await as('ada')).subscribe('jobs', failing, { group: 'g', retry: false });
    await bus.publish('jobs', 'poison');
    await expect.poll(() => codesOf(bus.errors)).toContain('OVERFLOW');
    const ada = await as('ada');
    await first.close();
    expect(dataOf(await arrived(await collect(ada, 'jobs', { group: 'g' }), 1))).toEqual(['poison']);
  });

  it('is kept for a client that may send dead letters but not read them', async () => {
    const { bus, as } = await start({ authorize: (access) => onlyJobs(access) || access.action === 'publish' });
    const ada = await as('ada');
    await ada.subscribe('jobs', failing, { group: 'g', retry: false });
    await bus.publish('jobs', 'poison');
    await expect.poll(() => ada.status().counters.deadLettered).toBe(1);
    expect(await codeOf(collect(ada, 'dead-letter/g', { group: 'dead-letter' }))).toBe('AUTH');
    const kept = await collect(bus, 'dead-letter/g', { group: 'patchbus-client-dead-letter' });
    expect(dataOf(await arrived(kept, 1))).toEqual(['poison']);
  });
});
