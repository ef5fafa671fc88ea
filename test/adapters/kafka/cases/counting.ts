import { expect } from 'vitest';
import { connectAdapter, countingSpec, valueIn } from '../contract.js';
import { arrived, dataOf, eventually, fails, range, sorted, until } from '../fixture.js';

async function join(fixture, spec, options, onDelivery) {
  const connection = await connectAdapter({ url: fixture.broker.url, ...options });
  fixture.onCleanup(() => connection.close());
  const deliveries = [];
  const receiver = {
    deliver: (delivery) => deliveries.push(delivery) && onDelivery?.(delivery),
    lost: (cause) => fixture.errors.push(cause),
  };
  const consumer = await connection.consume(countingSpec(fixture.channel('a'), fixture.group, spec), receiver);
  const close = () => consumer.stop(false).then(() => consumer.close());
  return { deliveries, close, seen: () => deliveries.map((one) => `${valueIn(one)} ${one.redeliveries}`) };
}

async function storedMetadata(fixture) {
  const [{ partitions }] = await fixture.admin.fetchOffsets({ groupId: fixture.group, topics: [fixture.topic('a')] });
  return JSON.parse(partitions[0].metadata);
}

export function counting(test) {
  test('counts deliveries across killed members, and counts the messages beside the cause only once', async (fixture) => {
    await fixture.createTopic('a');
    await fixture.write('a', 0, ['before', 'poison', 'beside', 'last']);
    const start = () => fixture.startProgram('crashing', fixture.broker.url, fixture.channel('a'), fixture.group);
    const killed = [];
    for (const _ of range(2)) {
      const member = start();
      await member.exited;
      killed.push(member.lines);
    }
    expect(killed).toEqual([
      ['before 0', 'poison 0', 'beside 0'],
      ['before 1', 'poison 1'],
    ]);
    const member = await join(fixture, { prefetch: 3 }, {}, ({ ack }) => ack());
    await arrived(member.deliveries, 3);
    expect(member.seen()).toEqual(['poison 2', 'beside 1', 'last 0']);
    await eventually(async () => expect(await fixture.committed('a')).toEqual([4]));
    expect(await storedMetadata(fixture)).toEqual({ patchbus: [fixture.channel('a')], topicId: expect.any(String) });
  });

  test('counts nothing against the messages that a closing member has not delivered', async (fixture) => {
    await fixture.createTopic('a');
    await fixture.write('a', 0, range(4));
    // The first gets all four. The second gets the oldest alone, and holds the others back.
    for (const count of [4, 1]) {
      const member = await join(fixture, { prefetch: 4 });
      await arrived(member.deliveries, count);
      await member.close();
    }
    const third = await join(fixture, { prefetch: 4 }, {}, ({ ack }) => ack());
    await arrived(third.deliveries, 4);
    expect(third.seen()).toEqual(['0 2', '1 1', '2 1', '3 1']);
  });

  test('takes back the counts of a batch when it is stopped in the middle of it', async (fixture) => {
    await fixture.createTopic('a');
    const closed = [];
    const first = await join(fixture, { prefetch: 4 }, {}, () => closed.push(first.close()));
    await fixture.write('a', 0, range(4));
    await (await arrived(closed, 1))[0];
    const second = await join(fixture, { prefetch: 4 }, {}, ({ ack }) => ack());
    await arrived(second.deliveries, 4);
    expect([first.seen(), second.seen()]).toEqual([['0 0'], ['0 1', '1 0', '2 0', '3 0']]);
  });

  test('counts no redelivery through rebalances, beside a member that does not count', async (fixture) => {
    await fixture.createTopic('a', 3);
    const ackSoon = ({ ack }) => setTimeout(ack, 10);
    const first = await join(fixture, { prefetch: 2 }, {}, ackSoon);
    await Promise.all(
      range(3).map((p) =>
        fixture.write(
          'a',
          p,
          range(40).map((n) => 40 * p + n),
        ),
      ),
    );
    const [second, plain] = await Promise.all([
      join(fixture, { prefetch: 2 }, {}, ackSoon),
      fixture.collect(await fixture.bus(), 'a', { group: fixture.group }),
    ]);
    const counted = () => [...first.deliveries, ...second.deliveries];
    await until(() => counted().length + plain.length >= 120);
    expect(sorted([...counted().map(valueIn), ...dataOf(plain)])).toEqual(range(120));
    expect(counted().filter(({ redeliveries }) => redeliveries !== 0)).toEqual([]);
  });

  for (const [name, spec, options] of [
    ['with manual acknowledgements', { manual: true }, {}],
    ['after handoverTimeout', {}, { handoverTimeout: 20 }],
  ]) {
    test(`delivers the messages behind an unsettled redelivery ${name}`, async (fixture) => {
      await fixture.createTopic('a');
      await fixture.write('a', 0, range(3));
      for (const count of range(2)) {
        const member = await join(fixture, { prefetch: 3, ...spec }, options);
        await arrived(member.deliveries, 3);
        expect(member.seen()).toEqual(range(3).map((n) => `${n} ${count}`));
        await member.close();
      }
    });
  }

  test('refuses to count without a group', async (fixture) => {
    expect((await fails(join(fixture, { group: undefined }), 'UNSUPPORTED')).message).toContain('"group"');
  });
}
