import { CompressionTypes } from 'kafkajs';
import { deferred } from 'patchbus/adapter';
import { expect } from 'vitest';
import { whileProgressing } from '../../../support/harness/progress.js';
import { arrived, dataOf, eventually, range, sorted, until } from '../fixture.js';
import { API, spyOnSockets } from '../socket-spy.js';

export function reading(test) {
  test('reads without a group, and so leaves none behind', async (fixture) => {
    const spy = spyOnSockets();
    const bus = await fixture.bus({ native: spy.native });
    const received = await fixture.collect(bus, 'a');
    await bus.respond(fixture.channel('b'), () => 1, { broadcast: true });
    await bus.publish(fixture.channel('a'), (await bus.request(fixture.channel('b'))).data);
    await arrived(received, 1);
    expect(spy.sent(API.joinGroup)).toEqual([]);
  });

  test('reads topics and partitions that appear later from their first message', async (fixture) => {
    await fixture.createTopic('old');
    await fixture.write('old', 0, ['before']);
    const bus = await fixture.bus();
    const received = await Promise.all([
      fixture.collect(bus, '+'),
      fixture.collect(bus, '+', { group: fixture.group }),
    ]);
    await fixture.createTopic('new');
    await fixture.write('new', 0, [1, 2]);
    await fixture.growTopic(fixture.topic('old'), 2);
    await fixture.write('old', 1, [3]);
    for (const messages of received) expect(sorted(dataOf(await arrived(messages, 3)))).toEqual([1, 2, 3]);
  });

  test('delivers on close what was published before it, on a topic not yet discovered', async (fixture) => {
    const bus = await fixture.bus({ metadataInterval: 600_000 });
    const received = await fixture.collect(bus, '+');
    await (await fixture.bus()).publish(fixture.channel('a'), 1);
    await bus.close();
    expect(dataOf(received)).toEqual([1]);
  });

  for (const grouped of [false, true]) {
    test(`lets other partitions flow while one's handlers are stuck (${grouped ? 'group' : 'no group'})`, async (fixture) => {
      await fixture.createTopic('a', 2);
      const bus = await fixture.bus();
      const release = deferred();
      const [stuck, flowing] = [[], []];
      const handler = ({ data, native }) =>
        native.partition === 0 ? stuck.push(data) && release.promise : flowing.push(data);
      await bus.subscribe(fixture.channel('a'), handler, {
        concurrency: 10,
        prefetch: 10,
        group: grouped ? fixture.group : undefined,
      });
      // More than the read-ahead, so that fetches go on without that partition.
      for (const _ of range(3))
        await fixture.write(
          'a',
          0,
          range(20).map(() => 'x'.repeat(40_000)),
        );
      await arrived(stuck, 5);
      await fixture.write('a', 1, range(300));
      expect(await arrived(flowing, 300)).toEqual(range(300));
      if (grouped) await eventually(async () => expect(await fixture.committed('a')).toEqual([0, 300]));
      release.resolve();
      await arrived(stuck, 60);
    });
  }

  test('gives one partition the whole prefetch when acknowledgements are manual', async (fixture) => {
    await fixture.createTopic('a', 2);
    const held = await fixture.collect(await fixture.bus(), 'a', { ack: 'manual', prefetch: 10 });
    await fixture.write('a', 0, range(10));
    expect(dataOf(await arrived(held, 10))).toEqual(range(10));
  });

  test('lets a group run no more than 100,000 messages ahead of an unfinished one', async (fixture) => {
    const bus = await fixture.bus();
    const release = deferred();
    let handled = 0;
    const handler = () => (handled++ === 0 ? release.promise : undefined);
    await bus.subscribe(fixture.channel('a'), handler, { group: fixture.group, concurrency: 2 });
    for (const _ of range(73)) await Promise.all(range(1370).map(() => bus.publish(fixture.channel('a'), 0)));
    expect(
      await whileProgressing(
        () => handled >= 100_000,
        () => handled,
        40_000,
      ),
    ).toBe(true);
    await arrived(await fixture.collect(bus, 'a', { from: 'earliest' }), 100_010);
    expect(handled).toBe(100_000);
    release.resolve();
    await until(() => handled === 100_010);
  });

  test('leaves a backlog in the broker while the handler is stuck', async (fixture) => {
    const writer = await fixture.bus();
    const confirmed = [];
    const publish = () => writer.publish(fixture.channel('a'), new Uint8Array(100_000), { timeout: 600_000 });
    await Promise.all([...range(100).map((n) => publish().then(() => confirmed.push(n))), arrived(confirmed, 100)]);
    const spy = spyOnSockets();
    const bus = await fixture.bus({ native: spy.native });
    const held = await fixture.collect(bus, 'a', { from: 'earliest', ack: 'manual', prefetch: 1 });
    await arrived(held, 1);
    const polls = spy.sent(API.metadata).length;
    await until(() => spy.sent(API.metadata).length > polls + 2);
    expect(spy.sockets.reduce((sum, { bytesRead }) => sum + bytesRead, 0)).toBeLessThan(3_000_000);
    await bus.close({ timeout: 0 });
  });

  test("hides Kafka's own topics and the library's from a leading wildcard", async (fixture) => {
    const bus = await fixture.bus();
    await bus.declare(fixture.channel('a'), { group: fixture.group });
    await bus.publish(`__${fixture.prefix}/probe`, 1);
    const spy = spyOnSockets();
    const observer = await fixture.bus({ native: spy.native });
    const channels = [];
    for (const pattern of ['+', '+/probe', '+/groups']) {
      await observer.subscribe(pattern, ({ channel }) => channels.push(channel), { from: 'earliest' });
    }
    await Promise.all(
      [fixture.prefix, fixture.channel('probe'), fixture.channel('groups')].map((channel) => bus.publish(channel, 1)),
    );
    await observer.close();
    expect(channels.sort()).toEqual([fixture.prefix, fixture.channel('groups'), fixture.channel('probe')]);
    expect(
      spy.sent(API.fetch).filter(({ bytes }) => /__consumer_offsets|_patchbus/.test(bytes.toString('latin1'))),
    ).toEqual([]);
    const named = [];
    await bus.subscribe(`__${fixture.prefix}/+`, ({ data }) => named.push(data), { from: 'earliest' });
    await arrived(named, 1);
  });

  test('reports messages that retention removed before they were read, and goes on', async (fixture) => {
    const bus = await fixture.bus();
    await bus.declare(fixture.channel('a'), { group: fixture.group });
    await fixture.write('a', 0, range(10));
    // Without this, kafkajs does not know the leader.
    await fixture.admin.fetchTopicOffsets(fixture.topic('a'));
    await fixture.admin.deleteTopicRecords({ topic: fixture.topic('a'), partitions: [{ partition: 0, offset: '6' }] });
    expect(dataOf(await arrived(await fixture.collect(bus, 'a', { group: fixture.group }), 4))).toEqual([6, 7, 8, 9]);
    expect((await fixture.reported('OVERFLOW')).message).toMatch(/Offsets 0 to 5 of partition 0 .* retention/);
    expect(bus.status().counters.dropped).toBe(6);
  });

  test("reports a group's offset beyond the end of the log, and reads from the start", async (fixture) => {
    await fixture.createTopic('a');
    await fixture.write('a', 0, [1, 2]);
    await fixture.admin.setOffsets({
      groupId: fixture.group,
      topic: fixture.topic('a'),
      partitions: [{ partition: 0, offset: '50' }],
    });
    const bus = await fixture.bus();
    expect(dataOf(await arrived(await fixture.collect(bus, 'a', { group: fixture.group }), 2))).toEqual([1, 2]);
    expect(bus.status().counters.replayed).toBe(2);
    expect((await fixture.reported('REJECTED')).message).toContain('ends before offset 50');
    await eventually(async () => expect(await fixture.committed('a')).toEqual([2]));
  });

  test('reads a deleted and recreated topic from its first message', async (fixture) => {
    const bus = await fixture.bus();
    const received = await Promise.all([
      fixture.collect(bus, 'a'),
      fixture.collect(bus, 'a', { group: fixture.group }),
    ]);
    await fixture.write('a', 0, [0, 1]);
    for (const messages of received) await arrived(messages, 2);
    await fixture.deleteTopic('a');
    await fixture.createTopic('a');
    await fixture.write('a', 0, [2, 3, 4]);
    for (const messages of received) expect(dataOf(await arrived(messages, 5))).toEqual(range(5));
  });

  test('steps over the gaps that compaction leaves', async (fixture) => {
    const config = { 'cleanup.policy': 'compact', 'segment.ms': 50, 'min.cleanable.dirty.ratio': 0 };
    await fixture.createTopic('a', 1, config);
    const bus = await fixture.bus();
    await Promise.all(
      range(30).map((n) => bus.publish(fixture.channel('a'), n, { key: n === 10 ? 'rare' : 'common' })),
    );
    await eventually(async () => {
      await bus.publish(fixture.channel('a'), 'roll', { key: 'common' });
      const reader = await fixture.bus();
      const received = await fixture.collect(reader, 'a', { from: 'earliest' });
      await reader.close();
      expect(dataOf(received).filter((data) => data !== 'roll')).toEqual([10]);
    });
    await bus.publish(fixture.channel('a'), 'end', { key: 'end' });
    const received = await fixture.collect(bus, 'a', { from: 'earliest', group: fixture.group });
    const last = await until(() => received.find(({ data }) => data === 'end'));
    expect(received[0].native.offset).toBe(10);
    await eventually(async () => expect(await fixture.committed('a')).toEqual([last.native.offset + 1]));
  });

  test('reads tombstones, and headers that are repeated, null or named like built-ins', async (fixture) => {
    const received = await fixture.collect(await fixture.bus(), 'a');
    const headers = { twice: ['first', 'last'], constructor: 'c', ['__proto__']: 'p' };
    await fixture.send('a', [
      { key: Buffer.of(0xff), value: null, headers, timestamp: '1700000000000' },
      { value: '' },
    ]);
    const [tombstone, empty] = await arrived(received, 2);
    expect([tombstone.data, empty.data === null, empty.body.length]).toEqual([null, false, 0]);
    expect(Object.entries(tombstone.headers)).toEqual([
      ['twice', 'last'],
      ['constructor', 'c'],
      ['__proto__', 'p'],
    ]);
    expect(tombstone.native).toMatchObject({
      topic: fixture.topic('a'),
      offset: 0,
      timestamp: 1.7e12,
      key: Buffer.of(0xff),
    });
  });

  test('reports and skips a batch that decompresses beyond its limit', async (fixture) => {
    const bus = await fixture.bus();
    const received = await fixture.collect(bus, 'a');
    await fixture.write('a', 0, ['before']);
    await fixture.send(
      'a',
      range(65).map(() => ({ value: Buffer.alloc(2 ** 20) })),
      { compression: CompressionTypes.GZIP },
    );
    await fixture.write('a', 0, ['after']);
    expect(dataOf(await arrived(received, 2))).toEqual(['before', 'after']);
    expect(bus.status().counters.dropped).toBe(65);
    expect((await fixture.reported('TOO_LARGE')).message).toMatch(
      /Skipped offsets 1 to 65 of partition 0 .*"maxMessageBytes"/,
    );
  });

  test('reports a batch that fails its checksum, and fetches it again', async (fixture) => {
    let damaged = false;
    const { native } = spyOnSockets((api, bytes) => {
      const at = api === API.fetch && !damaged ? bytes.indexOf('precious') : -1;
      if (at >= 0) damaged = bytes.write('X', at) > 0;
    });
    const received = await fixture.collect(await fixture.bus({ native }), 'a');
    await fixture.write('a', 0, ['precious']);
    expect((await fixture.reported('DECODE')).message).toContain('checksum');
    expect(dataOf(await arrived(received, 1))).toEqual(['precious']);
  });

  test('works with the request versions of Kafka 2.1, which has no topic ids', async (fixture) => {
    const newest = { [API.metadata]: 7, [API.fetch]: 10, [API.joinGroup]: 3 };
    const spy = spyOnSockets((api, bytes) => {
      if (api !== API.apiVersions) return;
      for (let at = 14; at + 6 <= bytes.length - 4; at += 6) {
        const version = newest[bytes.readInt16BE(at)];
        if (version) bytes.writeInt16BE(version, at + 4);
      }
    });
    const bus = await fixture.bus({ native: spy.native });
    const received = await Promise.all([
      fixture.collect(bus, '+'),
      fixture.collect(bus, '+', { group: fixture.group }),
    ]);
    await bus.publish(fixture.channel('a'), 1);
    for (const messages of received) expect(dataOf(await arrived(messages, 1))).toEqual([1]);
    expect([API.metadata, API.fetch, API.joinGroup].map((api) => spy.sent(api)[0].version)).toEqual([6, 10, 3]);
  });
}
