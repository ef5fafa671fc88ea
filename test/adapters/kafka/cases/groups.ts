import { setTimeout as sleep } from 'node:timers/promises';
import { deferred } from 'patchbus/adapter';
import { expect } from 'vitest';
import { arrived, dataOf, eventually, fails, range, sorted, until } from '../fixture.js';

const membersOf = async (fixture, groupId = fixture.group) =>
  (await fixture.admin.describeGroups([groupId])).groups[0].members;

export function groups(test) {
  test('commits only up to the last contiguous finished message', async (fixture) => {
    const held = await fixture.collect(await fixture.bus(), 'a', { group: fixture.group, ack: 'manual' });
    await fixture.write('a', 0, range(5));
    for (const message of await arrived(held, 5)) if (message.data !== 2) message.ack();
    await eventually(async () => expect(await fixture.committed('a')).toEqual([2]));
    held[2].ack();
    await eventually(async () => expect(await fixture.committed('a')).toEqual([5]));
  });

  test('keeps a member whose handler outlasts the session timeout, through a rebalance too', async (fixture) => {
    await fixture.createTopic('a', 2);
    const options = { sessionTimeout: 3000 };
    const release = deferred();
    const handled = [];
    const slow = ({ data }) => handled.push(data) && release.promise;
    await (await fixture.bus(options)).subscribe(fixture.channel('a'), slow, { group: fixture.group, concurrency: 2 });
    await Promise.all([fixture.write('a', 0, [0]), fixture.write('a', 1, [1])]);
    await arrived(handled, 2);
    const taken = await fixture.collect(await fixture.bus(options), 'a', { group: fixture.group });
    // Nothing to wait for but the clock: the session timeout must pass.
    await sleep(4000);
    release.resolve();
    await Promise.all([fixture.write('a', 0, [2]), fixture.write('a', 1, [3])]);
    await until(() => handled.length + taken.length >= 4);
    expect([sorted([...handled, ...dataOf(taken)]), taken.length]).toEqual([range(4), 1]);
  });

  test('hands a partition over after handoverTimeout if its handler never finishes', async (fixture) => {
    await fixture.createTopic('a', 2);
    const held = await fixture.collect(await fixture.bus({ handoverTimeout: 200 }), 'a', {
      group: fixture.group,
      ack: 'manual',
    });
    await Promise.all([fixture.write('a', 0, [0]), fixture.write('a', 1, [1])]);
    await arrived(held, 2);
    const [taken] = await arrived(await fixture.collect(await fixture.bus(), 'a', { group: fixture.group }), 1);
    expect(dataOf(held)).toContain(taken.data);
  });

  test('neither loses, repeats nor reorders a message while members come and go', async (fixture) => {
    await fixture.createTopic('a', 6);
    const handled = [];
    const join = async () => {
      const bus = await fixture.bus();
      const handler = ({ data }) => sleep(1).then(() => handled.push(data));
      await bus.subscribe(fixture.channel('a'), handler, { group: fixture.group, concurrency: 4, prefetch: 20 });
      return bus;
    };
    const members = [await join()];
    const publisher = await fixture.bus();
    let sent = 0;
    let churning = true;
    const publishing = (async () => {
      for (; churning; await sleep(10)) {
        await Promise.all(
          range(10).map(() => publisher.publish(fixture.channel('a'), sent, { key: `k${sent++ % 24}` })),
        );
      }
    })();
    const progress = (from = handled.length) => arrived(handled, from + 100);
    for (const _ of range(3)) {
      members.push(...(await Promise.all([join(), join()])));
      await progress();
      await members.shift().close();
    }
    await Promise.all(members.splice(1).map((bus) => bus.close()));
    churning = false;
    await publishing;
    await until(() => new Set(handled).size === sent);
    for (const key of range(24)) {
      expect(handled.filter((n) => n % 24 === key)).toEqual(range(sent).filter((n) => n % 24 === key));
    }
  });

  test('gives the messages of a killed process to another member', async (fixture) => {
    await fixture.createTopic('a');
    const worker = fixture.startProgram('worker', fixture.broker.url, fixture.channel('a'), fixture.group, 'hold');
    await until(() => worker.lines.includes('ready'));
    await fixture.write('a', 0, range(3));
    await until(() => worker.lines.includes('got 0'));
    worker.child.kill('SIGKILL');
    expect(dataOf(await arrived(await fixture.collect(await fixture.bus(), 'a', { group: fixture.group }), 3))).toEqual(
      range(3),
    );
  });

  test('reports an eviction, and joins again', async (fixture) => {
    await fixture.createTopic('a');
    const worker = fixture.startProgram('worker', fixture.broker.url, fixture.channel('a'), fixture.group);
    await until(() => worker.lines.includes('ready'));
    worker.child.kill('SIGSTOP');
    await eventually(async () => expect(await membersOf(fixture)).toEqual([]));
    worker.child.kill('SIGCONT');
    await until(() => worker.lines.some((line) => /^CONNECTION.*dropped this member.*"sessionTimeout"/.test(line)));
    await fixture.write('a', 0, [7]);
    await until(() => worker.lines.includes('got 7'));
  });

  test('stays a member while synchronous handlers work through a backlog', async (fixture) => {
    await fixture.createTopic('a');
    const worker = fixture.startProgram('worker', fixture.broker.url, fixture.channel('a'), fixture.group, 'spin');
    await until(() => worker.lines.includes('ready'));
    await fixture.write('a', 0, range(100));
    await arrived(worker.lines, 101);
    await eventually(async () => expect(await fixture.committed('a')).toEqual([100]));
    expect(worker.lines).toEqual(['ready', ...range(100).map((n) => `got ${n}`)]);
  });

  test('keeps topics and partitions that appear while all members are away, and skips what came before', async (fixture) => {
    await fixture.createTopic('old');
    await fixture.write('old', 0, ['before']);
    const first = await fixture.bus();
    await fixture.collect(first, '+', { group: fixture.group });
    await first.close();
    await fixture.createTopic('new');
    await fixture.write('new', 0, [1]);
    await fixture.growTopic(fixture.topic('old'), 2);
    await fixture.write('old', 1, [2]);
    await fixture.write('old', 0, [3]);
    expect(
      sorted(dataOf(await arrived(await fixture.collect(await fixture.bus(), '+', { group: fixture.group }), 3))),
    ).toEqual([1, 2, 3]);
  });

  test('keeps a topic that is deleted and recreated while all members are away', async (fixture) => {
    const bus = await fixture.bus();
    await fixture.createTopic('a');
    await fixture.write('a', 0, ['before']);
    await bus.declare(fixture.channel('a'), { group: fixture.group });
    await fixture.deleteTopic('a');
    await fixture.createTopic('a');
    await fixture.write('a', 0, [1, 2]);
    expect(dataOf(await arrived(await fixture.collect(bus, 'a', { group: fixture.group }), 2))).toEqual([1, 2]);
    await fixture.warned(/from offset 0.*created again/);
  });

  test('starts afresh once its consumer group has been deleted', async (fixture) => {
    const bus = await fixture.bus();
    await bus.declare(fixture.channel('+'), { group: fixture.group });
    await bus.publish(fixture.channel('a'), 'old');
    await fixture.admin.deleteGroups([fixture.group]);
    const received = await fixture.collect(bus, '+', { group: fixture.group });
    await bus.publish(fixture.channel('a'), 'new');
    expect(dataOf(await arrived(received, 1))).toEqual(['new']);
  });

  test('declares many patterns at once from several buses, beside a live member', async (fixture) => {
    await fixture.createTopic('p0.old');
    await fixture.write('p0.old', 0, ['before']);
    const buses = await Promise.all(range(4).map(() => fixture.bus()));
    const live = await fixture.collect(buses[0], 'live', { group: fixture.group });
    await Promise.all(buses.map((bus, n) => bus.declare(fixture.channel(`p${n}/+`), { group: fixture.group })));
    await Promise.all(buses.map((bus, n) => bus.publish(fixture.channel(`p${n}/new`), n)));
    await buses[1].publish(fixture.channel('live'), 'still here');
    const received = await Promise.all(
      buses.map((bus, n) => fixture.collect(bus, `p${n}/+`, { group: fixture.group })),
    );
    await Promise.all([live, ...received].map((messages) => arrived(messages, 1)));
    expect([live, ...received].map(dataOf)).toEqual([['still here'], [0], [1], [2], [3]]);
    expect(await fixture.groups()).toEqual([fixture.group]);
  });

  test('gives a pattern that overlaps an older one a consumer group of its own, and each all its messages', async (fixture) => {
    const bus = await fixture.bus();
    const wide = await fixture.collect(bus, 'orders/+', { group: fixture.group });
    await bus.declare(fixture.channel('orders/eu'), { group: fixture.group });
    await Promise.all([bus.publish(fixture.channel('orders/eu'), 1), bus.publish(fixture.channel('orders/us'), 2)]);
    expect(sorted(dataOf(await arrived(wide, 2)))).toEqual([1, 2]);
    expect(dataOf(await arrived(await fixture.collect(bus, 'orders/eu', { group: fixture.group }), 1))).toEqual([1]);
    expect(await fixture.groups()).toEqual([fixture.group, `${fixture.group}:${fixture.channel('orders/eu')}`]);
  });

  test('keeps apart patterns that start at once and share a topic through topicLevels', async (fixture) => {
    const kinds = ['temp', 'door', 'light'];
    const buses = await Promise.all(kinds.map(() => fixture.bus({ topicLevels: 2, partitions: 2 })));
    const received = await Promise.all(
      kinds.map((kind, n) => fixture.collect(buses[n], `d/+/${kind}`, { group: fixture.group })),
    );
    await Promise.all(range(30).map((n) => buses[0].publish(fixture.channel(`d/${n}/${kinds[n % 3]}`), n)));
    for (const [rest, messages] of received.entries()) {
      expect(sorted(dataOf(await arrived(messages, 10)))).toEqual(range(30).filter((n) => n % 3 === rest));
    }
  });

  test("goes on from the offsets of kafkajs's own consumer, and it from ours", async (fixture) => {
    await fixture.createTopic('a');
    const readWithKafkaJs = async (count) => {
      const consumer = fixture.client.consumer({ groupId: fixture.group, maxWaitTimeInMs: 100 });
      const values = [];
      await consumer.subscribe({ topics: [fixture.topic('a')], fromBeginning: true });
      await consumer.run({ eachMessage: async ({ message }) => void values.push(JSON.parse(message.value)) });
      await arrived(values, count).finally(() => consumer.disconnect());
      return values;
    };
    await fixture.write('a', 0, [0, 1]);
    expect(await readWithKafkaJs(2)).toEqual([0, 1]);
    await fixture.write('a', 0, [2]);
    const bus = await fixture.bus();
    expect(dataOf(await arrived(await fixture.collect(bus, 'a', { group: fixture.group }), 1))).toEqual([2]);
    await bus.close();
    await fixture.write('a', 0, [3]);
    expect(await readWithKafkaJs(1)).toEqual([3]);
  });

  test("commits before it delivers 'at-most-once', and uncommits on close what it has not delivered", async (fixture) => {
    const options = { group: fixture.group, delivery: 'at-most-once', ack: 'manual', prefetch: 2 };
    const bus = await fixture.bus();
    const held = [];
    const subscription = await bus.subscribe(fixture.channel('a'), (message) => held.push(message), options);
    await fixture.write('a', 0, range(5));
    await arrived(held, 2);
    expect(await fixture.committed('a')).toEqual([5]);
    await subscription.close();
    expect(await fixture.committed('a')).toEqual([2]);
  });

  test('keeps an exclusive member active when a standby joins and a topic appears', async (fixture) => {
    const options = { group: fixture.group, exclusive: true };
    const bus = await fixture.bus({ partitions: 2 });
    await bus.publish(fixture.channel('a'), 'before');
    const active = await fixture.collect(bus, '+', options);
    const standby = await fixture.collect(await fixture.bus(), '+', options);
    await Promise.all(range(8).map((n) => bus.publish(fixture.channel(n < 4 ? 'a' : 'b'), n)));
    expect([sorted(dataOf(await arrived(active, 8))), standby]).toEqual([range(8), []]);
  });

  test('refuses a session timeout that the broker does not allow', async (fixture) => {
    const bus = await fixture.bus({ sessionTimeout: 500 });
    expect((await fails(fixture.collect(bus, 'a', { group: fixture.group }), 'INVALID_OPTION')).message).toContain(
      '"sessionTimeout"',
    );
  });
}
