import { ConfigResourceTypes } from 'kafkajs';
import { expect } from 'vitest';
import { arrived, dataOf, eventually, fails, range, sorted } from '../fixture.js';
import { API, spyOnSockets } from '../socket-spy.js';

export function publishing(test) {
  test('batches concurrent publishes into few requests, in order, with acks=all', async (fixture) => {
    const spy = spyOnSockets();
    const bus = await fixture.bus({ native: spy.native, partitions: 3 }, { clientId: 'c' });
    const received = await fixture.collect(bus, 'a');
    await Promise.all(range(3000).map((n) => bus.publish(fixture.channel('a'), n, { key: `k${n % 7}` })));
    await arrived(received, 3000);
    for (const rest of range(7)) {
      expect(dataOf(received.filter(({ key }) => key === `k${rest}`))).toEqual(
        range(3000).filter((n) => n % 7 === rest),
      );
    }
    const requests = spy.sent(API.produce);
    expect(requests.length).toBeLessThan(30);
    // After the header, the client id "c" and a null transactional id.
    expect(new Set(requests.map(({ bytes }) => bytes.readInt16BE(17)))).toEqual(new Set([-1]));
  });

  test("keeps each batch within the broker's limit when large messages pile up", async (fixture) => {
    const bus = await fixture.bus();
    const received = await fixture.collect(bus, 'a');
    await Promise.all(range(30).map((n) => bus.publish(fixture.channel('a'), new Uint8Array(300_000).fill(n))));
    expect((await arrived(received, 30)).map(({ body }) => body.at(-1))).toEqual(range(30));
  });

  test('fails only the record that is too large for its topic, and keeps the order of the rest', async (fixture) => {
    await fixture.createTopic('a', 1, { 'max.message.bytes': 2000 });
    const bus = await fixture.bus();
    const received = await fixture.collect(bus, 'a');
    const values = range(200).map((n) => (n === 77 ? 'x'.repeat(3000) : n));
    const sent = values.map((value) => bus.publish(fixture.channel('a'), value));
    const [error] = await Promise.all([fails(sent[77], 'TOO_LARGE'), ...sent.toSpliced(77, 1)]);
    expect(error.message).toContain('max.message.bytes');
    expect(dataOf(await arrived(received, 199))).toEqual(values.toSpliced(77, 1));
  });

  test('fails only the record without a key on a compacted topic', async (fixture) => {
    await fixture.createTopic('a', 1, { 'cleanup.policy': 'compact' });
    const bus = await fixture.bus();
    const received = await fixture.collect(bus, 'a');
    const sent = ['a', undefined, 'c'].map((key, n) => bus.publish(fixture.channel('a'), n, { key }));
    const [error] = await Promise.all([fails(sent[1], 'REJECTED'), sent[0], sent[2]]);
    expect(error.message).toContain('"key"');
    expect(dataOf(await arrived(received, 2))).toEqual([0, 2]);
  });

  test('spreads messages without a key over all partitions', async (fixture) => {
    const bus = await fixture.bus({ partitions: 3 });
    const received = await fixture.collect(bus, 'a');
    await Promise.all(range(9).map((n) => bus.publish(fixture.channel('a'), n)));
    expect(sorted((await arrived(received, 9)).map(({ native }) => native.partition))).toEqual([
      0, 0, 0, 1, 1, 1, 2, 2, 2,
    ]);
  });

  test('publishes to many topics at once while they are being created, from two buses', async (fixture) => {
    const buses = await Promise.all([fixture.bus(), fixture.bus()]);
    const received = await fixture.collect(buses[0], '+');
    await Promise.all(range(40).map((n) => buses[n % 2].publish(fixture.channel(`n${n >> 1}`), n)));
    expect(sorted(dataOf(await arrived(received, 40)))).toEqual(range(40));
  });

  test("creates topics with the broker's defaults, or with partitions and replicas as set", async (fixture) => {
    await (await fixture.bus()).publish(fixture.channel('plain'), 1);
    await (await fixture.bus({ url: `${fixture.broker.url}?partitions=4&replicas=1` })).publish(
      fixture.channel('wide'),
      1,
    );
    expect(await fixture.partitions(fixture.topic('plain'))).toHaveLength(1);
    expect(await fixture.partitions(fixture.topic('wide'))).toHaveLength(4);
    const error = await fails((await fixture.bus({ replicas: 3 })).publish(fixture.channel('safe'), 1), 'REJECTED');
    expect(error.message).toContain('"replicas"');
  });

  test('creates nothing with createTopics: false, and waits for a topic that it reads', async (fixture) => {
    const bus = await fixture.bus({ createTopics: false });
    const received = await Promise.all([
      fixture.collect(bus, 'a'),
      fixture.collect(bus, 'a', { group: fixture.group }),
    ]);
    expect((await fails(bus.publish(fixture.channel('a'), 0), 'INVALID_CHANNEL')).message).toContain('"createTopics"');
    expect(await fixture.topics()).toEqual([]);
    await fixture.createTopic('a');
    await bus.publish(fixture.channel('a'), 1);
    for (const messages of received) expect(dataOf(await arrived(messages, 1))).toEqual([1]);
  });

  test('creates a deleted topic again, also with fewer partitions', async (fixture) => {
    await fixture.createTopic('a', 4);
    const bus = await fixture.bus({ metadataInterval: 600_000 });
    await bus.publish(fixture.channel('a'), 'old');
    await fixture.deleteTopic('a');
    await Promise.all(range(8).map((n) => bus.publish(fixture.channel('a'), n)));
    expect(sorted(dataOf(await arrived(await fixture.collect(bus, 'a', { from: 'earliest' }), 8)))).toEqual(range(8));
  });

  test('starts to use partitions that are added', async (fixture) => {
    const bus = await fixture.bus();
    const received = await fixture.collect(bus, 'a');
    await fixture.growTopic(fixture.topic('a'), 2);
    await eventually(async () => {
      await bus.publish(fixture.channel('a'), 1);
      expect(received.map(({ native }) => native.partition)).toContain(1);
    });
  });

  test('refuses a name that differs from a topic only in dots and underscores', async (fixture) => {
    const bus = await fixture.bus();
    await bus.publish(fixture.channel('a/b'), 1);
    expect((await fails(bus.publish(fixture.channel('a_b'), 1), 'INVALID_CHANNEL')).message).toContain('"." and "_"');
    await fails(fixture.collect(bus, 'a_b'), 'INVALID_CHANNEL');
  });

  test('carries 10,000 channels on one topic with topicLevels, each in its order', async (fixture) => {
    const bus = await fixture.bus({ topicLevels: 2, partitions: 3 }, { maxPending: 20_000 });
    const [all, one] = await Promise.all([
      fixture.collect(bus, 'devices/+/temp'),
      fixture.collect(bus, 'devices/Küche 7/#'),
    ]);
    await Promise.all([
      ...range(10_000).map((n) => bus.publish(fixture.channel(`devices/${n}/temp`), n)),
      ...range(20).map((n) => bus.publish(fixture.channel('devices/Küche 7/door'), n)),
    ]);
    await arrived(all, 10_000);
    expect(all.filter(({ channel, data }) => channel !== fixture.channel(`devices/${data}/temp`))).toEqual([]);
    expect(dataOf(await arrived(one, 20))).toEqual(range(20));
    expect([one[0].headers, await fixture.topics()]).toEqual([{}, [fixture.topic('devices')]]);
  });

  test('lets no header claim a channel outside its topic', async (fixture) => {
    const bus = await fixture.bus({ topicLevels: 2 });
    await fixture.createTopic('public');
    const received = await fixture.collect(bus, '#');
    const claims = ['admin/reset', 'public/+', 'public/a.b', 'public/fine']
      .map(fixture.channel)
      .concat('_patchbus/reply/x');
    await fixture.send(
      'public',
      claims.map((claim) => ({ value: '1', headers: { 'patchbus-channel': claim } })),
    );
    expect((await arrived(received, 5)).map(({ channel }) => channel)).toEqual(
      ['public', 'public', 'public', 'public/fine', 'public'].map(fixture.channel),
    );
    await fails(bus.publish(fixture.channel('public'), 1, { headers: { 'patchbus-channel': 'x' } }), 'INVALID_OPTION');
  });

  test('keeps replies and cancellations on shared topics with a short retention', async (fixture) => {
    const bus = await fixture.bus();
    await bus.respond(fixture.channel('a'), () => 1);
    await bus.request(fixture.channel('a'));
    for (const name of ['_patchbus.replies', '_patchbus.control']) {
      const wanted = [{ type: ConfigResourceTypes.TOPIC, name, configNames: ['retention.ms', 'segment.ms'] }];
      const { resources } = await fixture.admin.describeConfigs({ resources: wanted });
      expect(resources[0].configEntries.map(({ configValue }) => configValue)).toEqual(['600000', '600000']);
    }
  });
}
