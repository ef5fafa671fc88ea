import { ConfigResourceTypes } from 'kafkajs';
import { expect } from 'vitest';
import { arrived, dataOf, eventually, fails, range, sorted } from '../lab.js';
import { API, tapSockets } from '../sockets.js';

export function publishing(test) {
  test('gathers concurrent publishes into few requests, in order, with acks=all', async (lab) => {
    const tap = tapSockets();
    const bus = await lab.bus({ native: tap.native, partitions: 3 }, { clientId: 'c' });
    const received = await lab.collect(bus, 'a');
    await Promise.all(range(3000).map((n) => bus.publish(lab.channel('a'), n, { key: `k${n % 7}` })));
    await arrived(received, 3000);
    for (const rest of range(7)) {
      expect(dataOf(received.filter(({ key }) => key === `k${rest}`))).toEqual(
        range(3000).filter((n) => n % 7 === rest),
      );
    }
    const requests = tap.sent(API.produce);
    expect(requests.length).toBeLessThan(30);
    // After the header, the client id "c" and a null transactional id.
    expect(new Set(requests.map(({ bytes }) => bytes.readInt16BE(17)))).toEqual(new Set([-1]));
  });

  test("keeps each batch within the broker's limit when large messages pile up", async (lab) => {
    const bus = await lab.bus();
    const received = await lab.collect(bus, 'a');
    await Promise.all(range(30).map((n) => bus.publish(lab.channel('a'), new Uint8Array(300_000).fill(n))));
    expect((await arrived(received, 30)).map(({ body }) => body.at(-1))).toEqual(range(30));
  });

  test('fails only the record that is too large for its topic, and keeps the order of the rest', async (lab) => {
    await lab.createTopic('a', 1, { 'max.message.bytes': 2000 });
    const bus = await lab.bus();
    const received = await lab.collect(bus, 'a');
    const values = range(200).map((n) => (n === 77 ? 'x'.repeat(3000) : n));
    const sent = values.map((value) => bus.publish(lab.channel('a'), value));
    const [error] = await Promise.all([fails(sent[77], 'TOO_LARGE'), ...sent.toSpliced(77, 1)]);
    expect(error.message).toContain('max.message.bytes');
    expect(dataOf(await arrived(received, 199))).toEqual(values.toSpliced(77, 1));
  });

  test('fails only the record without a key on a compacted topic', async (lab) => {
    await lab.createTopic('a', 1, { 'cleanup.policy': 'compact' });
    const bus = await lab.bus();
    const received = await lab.collect(bus, 'a');
    const sent = ['a', undefined, 'c'].map((key, n) => bus.publish(lab.channel('a'), n, { key }));
    const [error] = await Promise.all([fails(sent[1], 'REJECTED'), sent[0], sent[2]]);
    expect(error.message).toContain('"key"');
    expect(dataOf(await arrived(received, 2))).toEqual([0, 2]);
  });

  test('spreads messages without a key over all partitions', async (lab) => {
    const bus = await lab.bus({ partitions: 3 });
    const received = await lab.collect(bus, 'a');
    await Promise.all(range(9).map((n) => bus.publish(lab.channel('a'), n)));
    expect(sorted((await arrived(received, 9)).map(({ native }) => native.partition))).toEqual([
      0, 0, 0, 1, 1, 1, 2, 2, 2,
    ]);
  });

  test('publishes to many topics at once while they are being created, from two buses', async (lab) => {
    const buses = await Promise.all([lab.bus(), lab.bus()]);
    const received = await lab.collect(buses[0], '+');
    await Promise.all(range(40).map((n) => buses[n % 2].publish(lab.channel(`n${n >> 1}`), n)));
    expect(sorted(dataOf(await arrived(received, 40)))).toEqual(range(40));
  });

  test("creates topics with the broker's defaults, or with partitions and replicas as set", async (lab) => {
    await (await lab.bus()).publish(lab.channel('plain'), 1);
    await (await lab.bus({ url: `${lab.broker.url}?partitions=4&replicas=1` })).publish(lab.channel('wide'), 1);
    expect(await lab.partitions(lab.topic('plain'))).toHaveLength(1);
    expect(await lab.partitions(lab.topic('wide'))).toHaveLength(4);
    const error = await fails((await lab.bus({ replicas: 3 })).publish(lab.channel('safe'), 1), 'REJECTED');
    expect(error.message).toContain('"replicas"');
  });

  test('creates nothing with createTopics: false, and waits for a topic that it reads', async (lab) => {
    const bus = await lab.bus({ createTopics: false });
    const received = await Promise.all([lab.collect(bus, 'a'), lab.collect(bus, 'a', { group: lab.group })]);
    expect((await fails(bus.publish(lab.channel('a'), 0), 'INVALID_CHANNEL')).message).toContain('"createTopics"');
    expect(await lab.topics()).toEqual([]);
    await lab.createTopic('a');
    await bus.publish(lab.channel('a'), 1);
    for (const messages of received) expect(dataOf(await arrived(messages, 1))).toEqual([1]);
  });

  test('creates a deleted topic again, also with fewer partitions', async (lab) => {
    await lab.createTopic('a', 4);
    const bus = await lab.bus({ metadataInterval: 600_000 });
    await bus.publish(lab.channel('a'), 'old');
    await lab.deleteTopic('a');
    await Promise.all(range(8).map((n) => bus.publish(lab.channel('a'), n)));
    expect(sorted(dataOf(await arrived(await lab.collect(bus, 'a', { from: 'earliest' }), 8)))).toEqual(range(8));
  });

  test('starts to use partitions that are added', async (lab) => {
    const bus = await lab.bus();
    const received = await lab.collect(bus, 'a');
    await lab.growTopic(lab.topic('a'), 2);
    await eventually(async () => {
      await bus.publish(lab.channel('a'), 1);
      expect(received.map(({ native }) => native.partition)).toContain(1);
    });
  });

  test('refuses a name that differs from a topic only in dots and underscores', async (lab) => {
    const bus = await lab.bus();
    await bus.publish(lab.channel('a/b'), 1);
    expect((await fails(bus.publish(lab.channel('a_b'), 1), 'INVALID_CHANNEL')).message).toContain('"." and "_"');
    await fails(lab.collect(bus, 'a_b'), 'INVALID_CHANNEL');
  });

  test('carries 10,000 channels on one topic with topicLevels, each in its order', async (lab) => {
    const bus = await lab.bus({ topicLevels: 2, partitions: 3 }, { maxPending: 20_000 });
    const [all, one] = await Promise.all([lab.collect(bus, 'devices/+/temp'), lab.collect(bus, 'devices/Küche 7/#')]);
    await Promise.all([
      ...range(10_000).map((n) => bus.publish(lab.channel(`devices/${n}/temp`), n)),
      ...range(20).map((n) => bus.publish(lab.channel('devices/Küche 7/door'), n)),
    ]);
    await arrived(all, 10_000);
    expect(all.filter(({ channel, data }) => channel !== lab.channel(`devices/${data}/temp`))).toEqual([]);
    expect(dataOf(await arrived(one, 20))).toEqual(range(20));
    expect([one[0].headers, await lab.topics()]).toEqual([{}, [lab.topic('devices')]]);
  });

  test('lets no header claim a channel outside its topic', async (lab) => {
    const bus = await lab.bus({ topicLevels: 2 });
    await lab.createTopic('public');
    const received = await lab.collect(bus, '#');
    const claims = ['admin/reset', 'public/+', 'public/a.b', 'public/fine']
      .map(lab.channel)
      .concat('_patchbus/reply/x');
    await lab.send(
      'public',
      claims.map((claim) => ({ value: '1', headers: { 'patchbus-channel': claim } })),
    );
    expect((await arrived(received, 5)).map(({ channel }) => channel)).toEqual(
      ['public', 'public', 'public', 'public/fine', 'public'].map(lab.channel),
    );
    await fails(bus.publish(lab.channel('public'), 1, { headers: { 'patchbus-channel': 'x' } }), 'INVALID_OPTION');
  });

  test('keeps replies and cancellations on shared topics with a short retention', async (lab) => {
    const bus = await lab.bus();
    await bus.respond(lab.channel('a'), () => 1);
    await bus.request(lab.channel('a'));
    for (const name of ['_patchbus.replies', '_patchbus.control']) {
      const wanted = [{ type: ConfigResourceTypes.TOPIC, name, configNames: ['retention.ms', 'segment.ms'] }];
      const { resources } = await lab.admin.describeConfigs({ resources: wanted });
      expect(resources[0].configEntries.map(({ configValue }) => configValue)).toEqual(['600000', '600000']);
    }
  });
}
