import { deferred } from 'patchbus/adapter';
import { expect } from 'vitest';
import { arrived, dataOf, eventually, range, sorted, until } from '../lab.js';
import { API, tapSockets } from '../sockets.js';

export function requests(test) {
  test('answers every request once while responders come and go', async (lab) => {
    await lab.createTopic('a', 4);
    const handled = [];
    const respond = async () => (await lab.bus()).respond(lab.channel('a'), ({ data }) => handled.push(data) && data);
    let responder = await respond();
    const bus = await lab.bus();
    let asked = 0;
    let churning = true;
    const asking = range(4).map(async () => {
      while (churning) {
        const n = asked++;
        expect((await bus.request(lab.channel('a'), n, { timeout: 40_000 })).data).toBe(n);
      }
    });
    for (const _ of range(3)) {
      const next = await respond();
      await arrived(handled, handled.length + 20);
      await responder.close();
      responder = next;
    }
    churning = false;
    await Promise.all(asking);
    expect(sorted(handled)).toEqual(range(asked));
  });

  test('hands a partition over without waiting for its slow request, and still answers that', async (lab) => {
    await lab.createTopic('a', 2);
    const release = deferred();
    const handled = [];
    const handler =
      (name) =>
      ({ data }) =>
        handled.push(data) && (data === 'slow' ? release.promise : name);
    const bus = await lab.bus();
    await bus.respond(lab.channel('a'), handler('old'));
    const ask = (data) => Promise.all(range(2).map(() => bus.request(lab.channel('a'), data, { timeout: 40_000 })));
    const slow = ask('slow');
    await arrived(handled, 2);
    await (await lab.bus()).respond(lab.channel('a'), handler('new'));
    expect(dataOf(await ask('quick')).sort()).toEqual(['new', 'old']);
    release.resolve('late');
    expect([dataOf(await slow), handled.length]).toEqual([['late', 'late'], 4]);
  });

  test('gives a first responder none of the requests that a killed one left', async (lab) => {
    await lab.createTopic('a');
    const worker = lab.startFixture('worker', lab.broker.url, lab.channel('a'), '', 'hold');
    await until(() => worker.lines.includes('ready'));
    await lab.write('a', 0, ['stale']);
    await until(() => worker.lines.includes('got stale'));
    worker.child.kill('SIGKILL');
    const bus = await lab.bus();
    const handled = [];
    await bus.respond(lab.channel('a'), ({ data }) => handled.push(data));
    await bus.request(lab.channel('a'), 'fresh');
    expect(handled).toEqual(['fresh']);
  });

  test('leaves no topic and no group behind, and does not rebalance the responders of other channels', async (lab) => {
    const tap = tapSockets();
    const steady = await lab.bus({ native: tap.native });
    await steady.respond(lab.channel('steady'), () => 1);
    const joins = tap.sent(API.joinGroup).length;
    for (const _ of range(3)) {
      const bus = await lab.bus();
      await bus.respond(lab.channel('brief'), () => 2);
      await Promise.all([bus.request(lab.channel('steady')), bus.request(lab.channel('brief'))]);
      await bus.close();
    }
    expect(tap.sent(API.joinGroup)).toHaveLength(joins);
    await steady.close();
    const shared = (await lab.admin.listTopics()).filter((topic) => topic.includes('patchbus'));
    expect(['_patchbus.control', '_patchbus.groups', '_patchbus.replies']).toEqual(expect.arrayContaining(shared));
    expect([await lab.topics(), await lab.groups()]).toEqual([[lab.topic('brief'), lab.topic('steady')], []]);
  });

  test('keeps apart the replies of two buses that choose the same correlation id', async (lab) => {
    const buses = await Promise.all([lab.bus(), lab.bus()]);
    const both = deferred();
    let count = 0;
    await buses[0].respond(lab.channel('a'), ({ data }) => {
      if (++count === 2) both.resolve();
      return both.promise.then(() => data);
    });
    const replies = buses.map((bus, n) => bus.request(lab.channel('a'), n, { correlationId: 'same' }));
    expect(dataOf(await Promise.all(replies))).toEqual([0, 1]);
  });

  test("replies to a foreign requester's topic and partition, with its correlation id byte for byte", async (lab) => {
    await lab.createTopic('replies', 3);
    const bus = await lab.bus();
    const replies = await lab.collect(bus, 'replies');
    await bus.respond(lab.channel('a'), ({ data }) => data + 1);
    const id = Buffer.of(0, 0xff, 0xfe, 0x80);
    const to = (partition) => ({
      value: String(partition),
      headers: {
        kafka_replyTopic: lab.topic('replies'),
        kafka_replyPartition: Buffer.of(0, 0, 0, partition),
        kafka_correlationId: id,
      },
    });
    await lab.send('a', range(3).map(to));
    for (const { data, native } of await arrived(replies, 3)) {
      expect([data, Object.fromEntries(native.headers).kafka_correlationId]).toEqual([native.partition + 1, id]);
    }
  });

  test('reports a reply address that it cannot use, creates no topic for it, and goes on', async (lab) => {
    await lab.createTopic('replies');
    const bus = await lab.bus();
    await bus.respond(lab.channel('a'), () => 1);
    const addresses = [
      ...[
        '',
        'no spaces',
        '..',
        '__consumer_offsets',
        '_patchbus.control',
        `${lab.topic('replies')}:0`,
        lab.topic('absent'),
      ].map((topic) => ({ kafka_replyTopic: topic })),
      { kafka_replyTopic: lab.topic('replies'), kafka_replyPartition: Buffer.of(0, 0, 0, 9) },
      { kafka_replyTopic: lab.topic('replies'), kafka_replyPartition: Buffer.alloc(4, 0xff) },
    ];
    await lab.send(
      'a',
      addresses.map((headers) => ({ value: '0', headers })),
    );
    for (const _ of addresses) await lab.reported('INVALID_CHANNEL');
    expect((await bus.request(lab.channel('a'))).data).toBe(1);
    expect(await lab.topics()).toEqual([lab.topic('a'), lab.topic('replies')]);
  });

  test('creates its reply topic again after that has been deleted', async (lab) => {
    const bus = await lab.bus();
    await bus.respond(lab.channel('a'), ({ data }) => data);
    const ask = (data) => bus.request(lab.channel('a'), data, { replyTo: lab.channel('replies') });
    await ask(1);
    await lab.admin.deleteTopics({ topics: [lab.topic('replies')] });
    expect((await lab.reported('CONNECTION')).message).toContain('was deleted');
    await eventually(async () => expect((await ask(2)).data).toBe(2));
  });
}
