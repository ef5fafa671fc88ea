import { CompressionTypes } from 'kafkajs';
import { expect } from 'vitest';
import { arrived, dataOf, range, until } from '../fixture.js';
import { API, spyOnSockets } from '../socket-spy.js';
import { asTenant, hide } from './connecting.js';

const counters = (bus) => bus.status().counters;

export function reports(test) {
  test('counts the unread messages of a topic that is deleted', async (fixture) => {
    const bus = await fixture.bus();
    const held = await fixture.collect(bus, 'a', { ack: 'manual', prefetch: 2 });
    await fixture.write('a', 0, range(5));
    await arrived(held, 2);
    await fixture.deleteTopic('a');
    await fixture.warned(/was deleted.* 3 message\(s\) unread/);
    expect(counters(bus).dropped).toBe(3);
  });

  test("counts what is read again when a group's offset belongs to another topic id", async (fixture) => {
    await fixture.createTopic('a');
    await fixture.write('a', 0, range(3));
    const consumer = fixture.client.consumer({ groupId: fixture.group, maxWaitTimeInMs: 50 });
    await consumer.subscribe({ topics: [fixture.topic('a')] });
    await consumer.run({ autoCommit: false, eachMessage: async () => {} });
    const metadata = JSON.stringify({ patchbus: [fixture.channel('a')], topicId: 'of-another-cluster' });
    await consumer.commitOffsets([{ topic: fixture.topic('a'), partition: 0, offset: '2', metadata }]);
    await consumer.disconnect();
    const bus = await fixture.bus();
    expect(dataOf(await arrived(await fixture.collect(bus, 'a', { group: fixture.group }), 3))).toEqual(range(3));
    await fixture.warned(/from offset 0 in place of 2, since the topic has another id/);
    expect(counters(bus).replayed).toBe(2);
  });

  test('counts the old messages that a wildcard reads when it gains or regains access to a topic', async (fixture) => {
    await fixture.createTopic('old');
    await fixture.write('old', 0, range(3));
    let show = await hide(fixture, fixture.topic('old'));
    const bus = await asTenant(fixture);
    const received = await fixture.collect(bus, '+');
    await show();
    await arrived(received, 3);
    await fixture.warned(/holds older messages/);
    expect(counters(bus).replayed).toBe(3);

    show = await hide(fixture, fixture.topic('old'));
    await fixture.warned(/hidden from this user/);
    await show();
    await fixture.warned(/missing from the metadata for a while/);
    expect(counters(bus).replayed).toBe(6);
    await bus.close();
    fixture.ignoreErrors('AUTH');
  });

  test('counts a channel header that names no channel of its topic', async (fixture) => {
    await fixture.createTopic('a');
    const bus = await fixture.bus({ topicLevels: 2 });
    const received = await Promise.all([fixture.collect(bus, 'a'), fixture.collect(bus, 'a/+')]);
    await fixture.send('a', [{ value: '1', headers: { 'patchbus-channel': 'elsewhere/7' } }]);
    await until(() => counters(bus).altered + counters(bus).dropped === 2);
    expect(counters(bus)).toMatchObject({ altered: 1, dropped: 1 });
    expect(received.map(dataOf)).toEqual([[1], []]);
    expect(fixture.warnings).toEqual([expect.stringMatching(/"elsewhere\/7".*"topicLevels"/)]);
  });

  test('skips only the record that has too many headers', async (fixture) => {
    const bus = await fixture.bus();
    const received = await fixture.collect(bus, 'a');
    const messages = [{ value: '0' }, { value: '1', headers: { h: Array(10_001).fill('') } }, { value: '2' }];
    await fixture.send('a', messages, { compression: CompressionTypes.GZIP });
    expect(dataOf(await arrived(received, 2))).toEqual([0, 2]);
    expect((await fixture.reported('TOO_LARGE')).message).toMatch(/Skipped offset 1 .* 10000 headers/);
    expect(counters(bus).dropped).toBe(1);
  });

  test('reads a batch that is larger than maxMessageBytes when its records are not', async (fixture) => {
    const received = await fixture.collect(await fixture.bus({}, { maxMessageBytes: 2000 }), 'a');
    const messages = range(2000).map(() => ({ value: 'x'.repeat(1000) }));
    await fixture.send('a', messages, { compression: CompressionTypes.GZIP });
    expect((await arrived(received, 2000)).map(({ native }) => native.offset)).toEqual(range(2000));
  });

  test('decompresses only a few large batches at a time', async (fixture) => {
    await fixture.createTopic('a', 4);
    const value = Buffer.alloc(2 ** 20);
    for (const partition of range(4)) {
      await fixture.send(
        'a',
        range(44).map(() => ({ partition, value })),
        { compression: CompressionTypes.GZIP },
      );
    }
    const order = [];
    const bus = await fixture.bus();
    await bus.subscribe(fixture.channel('a'), ({ native }) => order.push(native.partition), { from: 'earliest' });
    await arrived(order, 4 * 44);
    const lastToStart = Math.max(...range(4).map((partition) => order.indexOf(partition)));
    const firstToEnd = Math.min(...range(4).map((partition) => order.lastIndexOf(partition)));
    expect(lastToStart).toBeGreaterThan(firstToEnd);
  });

  for (const [answer, code, warm, replayed] of [
    ['a timeout', 7, false, 2],
    ['a change of leader', 6, true, 2],
    ["a new topic's first refusal, which is no cause for doubt", 6, false, 0],
  ]) {
    test(`counts the messages that may be written twice after ${answer}`, async (fixture) => {
      const topic = fixture.topic('a');
      let editing = false;
      const { native } = spyOnSockets((api, bytes) => {
        if (api !== API.produce || !editing) return;
        // The error code follows the topic's name, the number of partitions and the partition.
        bytes.writeInt16BE(code, bytes.indexOf(topic) + topic.length + 8);
        editing = false;
      });
      const bus = await fixture.bus({ native });
      if (warm) await bus.publish(fixture.channel('a'), 'first');
      await fixture.collect(bus, 'a');
      editing = true;
      await Promise.all(range(2).map((n) => bus.publish(fixture.channel('a'), n)));
      expect([editing, counters(bus).replayed]).toEqual([false, replayed]);
      expect(fixture.warnings).toEqual(replayed ? [expect.stringMatching(/Sending 2 message.*twice.*"dedupe"/)] : []);
    });
  }

  test('counts the messages whose commit the broker refuses', async (fixture) => {
    const topic = fixture.topic('a');
    let refusing = false;
    const { native } = spyOnSockets((api, bytes) => {
      // OFFSET_METADATA_TOO_LARGE, in the same place as above.
      const at = api === API.offsetCommit && refusing ? bytes.indexOf(topic) : -1;
      if (at >= 0) bytes.writeInt16BE(12, at + topic.length + 8);
    });
    const bus = await fixture.bus({ native, heartbeatInterval: 20_000, sessionTimeout: 60_000 });
    await fixture.collect(bus, 'a', { group: fixture.group });
    refusing = true;
    await fixture.write('a', 0, range(3));
    await fixture.warned(/refused to commit.*"offset.metadata.max.bytes"/);
    await until(() => counters(bus).replayed === 3);
  });

  test("counts what an 'at-most-once' group has committed and not delivered when its connection is lost", async (fixture) => {
    const spy = spyOnSockets();
    const bus = await fixture.bus({ native: spy.native });
    const options = { group: fixture.group, delivery: 'at-most-once', ack: 'manual', prefetch: 2 };
    const held = await fixture.collect(bus, 'a', options);
    await fixture.write('a', 0, range(5));
    await arrived(held, 2);
    spy.sockets[0].destroy();
    await fixture.reported('CONNECTION');
    await fixture.warned(/^3 message.*are skipped.*'at-least-once'/);
    expect(counters(bus).dropped).toBe(3);
  });
}
