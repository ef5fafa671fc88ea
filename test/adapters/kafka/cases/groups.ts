import { setTimeout as sleep } from 'node:timers/promises';
import { deferred } from 'patchbus/adapter';
import { expect } from 'vitest';
import { arrived, dataOf, eventually, fails, range, sorted, until } from '../lab.js';

const membersOf = async (lab, groupId = lab.group) => (await lab.admin.describeGroups([groupId])).groups[0].members;

export function groups(test) {
  test('commits only up to the last contiguous finished message', async (lab) => {
    const held = await lab.collect(await lab.bus(), 'a', { group: lab.group, ack: 'manual' });
    await lab.write('a', 0, range(5));
    for (const message of await arrived(held, 5)) if (message.data !== 2) message.ack();
    await eventually(async () => expect(await lab.committed('a')).toEqual([2]));
    held[2].ack();
    await eventually(async () => expect(await lab.committed('a')).toEqual([5]));
  });

  test('keeps a member whose handler outlasts the session timeout, through a rebalance too', async (lab) => {
    await lab.createTopic('a', 2);
    const options = { sessionTimeout: 3000 };
    const release = deferred();
    const handled = [];
    const slow = ({ data }) => handled.push(data) && release.promise;
    await (await lab.bus(options)).subscribe(lab.channel('a'), slow, { group: lab.group, concurrency: 2 });
    await Promise.all([lab.write('a', 0, [0]), lab.write('a', 1, [1])]);
    await arrived(handled, 2);
    const taken = await lab.collect(await lab.bus(options), 'a', { group: lab.group });
    // Time passing is the condition here.
    await sleep(4000);
    release.resolve();
    await Promise.all([lab.write('a', 0, [2]), lab.write('a', 1, [3])]);
    await until(() => handled.length + taken.length >= 4);
    expect([sorted([...handled, ...dataOf(taken)]), taken.length]).toEqual([range(4), 1]);
  });

  test('hands a partition over after handoverTimeout if its handler never finishes', async (lab) => {
    await lab.createTopic('a', 2);
    const held = await lab.collect(await lab.bus({ handoverTimeout: 200 }), 'a', { group: lab.group, ack: 'manual' });
    await Promise.all([lab.write('a', 0, [0]), lab.write('a', 1, [1])]);
    await arrived(held, 2);
    const [taken] = await arrived(await lab.collect(await lab.bus(), 'a', { group: lab.group }), 1);
    expect(dataOf(held)).toContain(taken.data);
  });

  test('neither loses, repeats nor reorders a message while members come and go', async (lab) => {
    await lab.createTopic('a', 6);
    const handled = [];
    const join = async () => {
      const bus = await lab.bus();
      const handler = ({ data }) => sleep(1).then(() => handled.push(data));
      await bus.subscribe(lab.channel('a'), handler, { group: lab.group, concurrency: 4, prefetch: 20 });
      return bus;
    };
    const members = [await join()];
    const publisher = await lab.bus();
    let sent = 0;
    let churning = true;
    const publishing = (async () => {
      for (; churning; await sleep(10)) {
        await Promise.all(range(10).map(() => publisher.publish(lab.channel('a'), sent, { key: `k${sent++ % 24}` })));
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

  test('gives the messages of a killed process to another member', async (lab) => {
    await lab.createTopic('a');
    const worker = lab.startFixture('worker', lab.broker.url, lab.channel('a'), lab.group, 'hold');
    await until(() => worker.lines.includes('ready'));
    await lab.write('a', 0, range(3));
    await until(() => worker.lines.includes('got 0'));
    worker.child.kill('SIGKILL');
    expect(dataOf(await arrived(await lab.collect(await lab.bus(), 'a', { group: lab.group }), 3))).toEqual(range(3));
  });

  test('reports an eviction, and joins again', async (lab) => {
    await lab.createTopic('a');
    const worker = lab.startFixture('worker', lab.broker.url, lab.channel('a'), lab.group);
    await until(() => worker.lines.includes('ready'));
    worker.child.kill('SIGSTOP');
    await eventually(async () => expect(await membersOf(lab)).toEqual([]));
    worker.child.kill('SIGCONT');
    await until(() => worker.lines.some((line) => /^CONNECTION.*dropped this member.*"sessionTimeout"/.test(line)));
    await lab.write('a', 0, [7]);
    await until(() => worker.lines.includes('got 7'));
  });

  test('stays a member while synchronous handlers work through a backlog', async (lab) => {
    await lab.createTopic('a');
    const worker = lab.startFixture('worker', lab.broker.url, lab.channel('a'), lab.group, 'spin');
    await until(() => worker.lines.includes('ready'));
    await lab.write('a', 0, range(100));
    await eventually(async () => expect(await lab.committed('a')).toEqual([100]));
    expect(worker.lines).toEqual(['ready', ...range(100).map((n) => `got ${n}`)]);
  });

  test('keeps topics and partitions that appear while all members are away, and skips what came before', async (lab) => {
    await lab.createTopic('old');
    await lab.write('old', 0, ['before']);
    const first = await lab.bus();
    await lab.collect(first, '+', { group: lab.group });
    await first.close();
    await lab.createTopic('new');
    await lab.write('new', 0, [1]);
    await lab.growTopic(lab.topic('old'), 2);
    await lab.write('old', 1, [2]);
    await lab.write('old', 0, [3]);
    expect(sorted(dataOf(await arrived(await lab.collect(await lab.bus(), '+', { group: lab.group }), 3)))).toEqual([
      1, 2, 3,
    ]);
  });

  test('keeps a topic that is deleted and recreated while all members are away', async (lab) => {
    const bus = await lab.bus();
    await lab.createTopic('a');
    await lab.write('a', 0, ['before']);
    await bus.declare(lab.channel('a'), { group: lab.group });
    await lab.deleteTopic('a');
    await lab.createTopic('a');
    await lab.write('a', 0, [1, 2]);
    expect(dataOf(await arrived(await lab.collect(bus, 'a', { group: lab.group }), 2))).toEqual([1, 2]);
  });

  test('starts afresh once its consumer group has been deleted', async (lab) => {
    const bus = await lab.bus();
    await bus.declare(lab.channel('+'), { group: lab.group });
    await bus.publish(lab.channel('a'), 'old');
    await lab.admin.deleteGroups([lab.group]);
    const received = await lab.collect(bus, '+', { group: lab.group });
    await bus.publish(lab.channel('a'), 'new');
    expect(dataOf(await arrived(received, 1))).toEqual(['new']);
  });

  test('declares many patterns at once from several buses, beside a live member', async (lab) => {
    await lab.createTopic('p0.old');
    await lab.write('p0.old', 0, ['before']);
    const buses = await Promise.all(range(4).map(() => lab.bus()));
    const live = await lab.collect(buses[0], 'live', { group: lab.group });
    await Promise.all(buses.map((bus, n) => bus.declare(lab.channel(`p${n}/+`), { group: lab.group })));
    await Promise.all(buses.map((bus, n) => bus.publish(lab.channel(`p${n}/new`), n)));
    await buses[1].publish(lab.channel('live'), 'still here');
    const received = await Promise.all(buses.map((bus, n) => lab.collect(bus, `p${n}/+`, { group: lab.group })));
    await Promise.all([live, ...received].map((messages) => arrived(messages, 1)));
    expect([live, ...received].map(dataOf)).toEqual([['still here'], [0], [1], [2], [3]]);
    expect(await lab.groups()).toEqual([lab.group]);
  });

  test('gives a pattern that overlaps an older one a consumer group of its own, and each all its messages', async (lab) => {
    const bus = await lab.bus();
    const wide = await lab.collect(bus, 'orders/+', { group: lab.group });
    await bus.declare(lab.channel('orders/eu'), { group: lab.group });
    await Promise.all([bus.publish(lab.channel('orders/eu'), 1), bus.publish(lab.channel('orders/us'), 2)]);
    expect(sorted(dataOf(await arrived(wide, 2)))).toEqual([1, 2]);
    expect(dataOf(await arrived(await lab.collect(bus, 'orders/eu', { group: lab.group }), 1))).toEqual([1]);
    expect(await lab.groups()).toEqual([lab.group, `${lab.group}:${lab.channel('orders/eu')}`]);
  });

  test('keeps apart patterns that start at once and share a topic through topicLevels', async (lab) => {
    const kinds = ['temp', 'door', 'light'];
    const buses = await Promise.all(kinds.map(() => lab.bus({ topicLevels: 2, partitions: 2 })));
    const received = await Promise.all(
      kinds.map((kind, n) => lab.collect(buses[n], `d/+/${kind}`, { group: lab.group })),
    );
    await Promise.all(range(30).map((n) => buses[0].publish(lab.channel(`d/${n}/${kinds[n % 3]}`), n)));
    for (const [rest, messages] of received.entries()) {
      expect(sorted(dataOf(await arrived(messages, 10)))).toEqual(range(30).filter((n) => n % 3 === rest));
    }
  });

  test("goes on from the offsets of kafkajs's own consumer, and it from ours", async (lab) => {
    await lab.createTopic('a');
    const readWithKafkaJs = async (count) => {
      const consumer = lab.client.consumer({ groupId: lab.group, maxWaitTimeInMs: 100 });
      const values = [];
      await consumer.subscribe({ topics: [lab.topic('a')], fromBeginning: true });
      await consumer.run({ eachMessage: async ({ message }) => void values.push(JSON.parse(message.value)) });
      await arrived(values, count).finally(() => consumer.disconnect());
      return values;
    };
    await lab.write('a', 0, [0, 1]);
    expect(await readWithKafkaJs(2)).toEqual([0, 1]);
    await lab.write('a', 0, [2]);
    const bus = await lab.bus();
    expect(dataOf(await arrived(await lab.collect(bus, 'a', { group: lab.group }), 1))).toEqual([2]);
    await bus.close();
    await lab.write('a', 0, [3]);
    expect(await readWithKafkaJs(1)).toEqual([3]);
  });

  test("commits before it delivers 'at-most-once', and gives back on close what it has not delivered", async (lab) => {
    const options = { group: lab.group, delivery: 'at-most-once', ack: 'manual', prefetch: 2 };
    const bus = await lab.bus();
    const held = [];
    const subscription = await bus.subscribe(lab.channel('a'), (message) => held.push(message), options);
    await lab.write('a', 0, range(5));
    await arrived(held, 2);
    expect(await lab.committed('a')).toEqual([5]);
    await subscription.close();
    expect(await lab.committed('a')).toEqual([2]);
  });

  test('keeps an exclusive member active when a standby joins and a topic appears', async (lab) => {
    const options = { group: lab.group, exclusive: true };
    const bus = await lab.bus({ partitions: 2 });
    await bus.publish(lab.channel('a'), 'before');
    const active = await lab.collect(bus, '+', options);
    const standby = await lab.collect(await lab.bus(), '+', options);
    await Promise.all(range(8).map((n) => bus.publish(lab.channel(n < 4 ? 'a' : 'b'), n)));
    expect([sorted(dataOf(await arrived(active, 8))), standby]).toEqual([range(8), []]);
  });

  test('refuses a session timeout that the broker does not allow', async (lab) => {
    const bus = await lab.bus({ sessionTimeout: 500 });
    expect((await fails(lab.collect(bus, 'a', { group: lab.group }), 'INVALID_OPTION')).message).toContain(
      '"sessionTimeout"',
    );
  });
}
