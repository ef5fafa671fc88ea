import { deferred } from 'patchbus/adapter';
import { expect } from 'vitest';
import { arrived, dataOf, eventually, range, sorted, until } from '../fixture.js';
import { API, spyOnSockets } from '../socket-spy.js';

export function requests(test) {
  test('answers every request once while responders come and go', async (fixture) => {
    await fixture.createTopic('a', 4);
    const handled = [];
    const respond = async () =>
      (await fixture.bus()).respond(fixture.channel('a'), ({ data }) => handled.push(data) && data);
    let responder = await respond();
    const bus = await fixture.bus();
    let asked = 0;
    let churning = true;
    const asking = range(4).map(async () => {
      while (churning) {
        const n = asked++;
        expect((await bus.request(fixture.channel('a'), n, { timeout: 40_000 })).data).toBe(n);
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

  test('hands a partition over without waiting for its slow request, and still answers that', async (fixture) => {
    await fixture.createTopic('a', 2);
    const release = deferred();
    const handled = [];
    const handler =
      (name) =>
      ({ data }) =>
        handled.push(data) && (data === 'slow' ? release.promise : name);
    const bus = await fixture.bus();
    await bus.respond(fixture.channel('a'), handler('old'));
    const ask = (data) => Promise.all(range(2).map(() => bus.request(fixture.channel('a'), data, { timeout: 40_000 })));
    const slow = ask('slow');
    await arrived(handled, 2);
    await (await fixture.bus()).respond(fixture.channel('a'), handler('new'));
    expect(dataOf(await ask('quick')).sort()).toEqual(['new', 'old']);
    release.resolve('late');
    expect([dataOf(await slow), handled.length]).toEqual([['late', 'late'], 4]);
  });

  test('gives a first responder none of the requests that a killed one left', async (fixture) => {
    await fixture.createTopic('a');
    const worker = fixture.startProgram('worker', fixture.broker.url, fixture.channel('a'), '', 'hold');
    await until(() => worker.lines.includes('ready'));
    await fixture.write('a', 0, ['stale']);
    await until(() => worker.lines.includes('got stale'));
    worker.child.kill('SIGKILL');
    const bus = await fixture.bus();
    const handled = [];
    await bus.respond(fixture.channel('a'), ({ data }) => handled.push(data));
    await bus.request(fixture.channel('a'), 'fresh');
    expect(handled).toEqual(['fresh']);
  });

  test('leaves no topic and no group behind, and does not rebalance the responders of other channels', async (fixture) => {
    const spy = spyOnSockets();
    const steady = await fixture.bus({ native: spy.native });
    await steady.respond(fixture.channel('steady'), () => 1);
    const joins = spy.sent(API.joinGroup).length;
    for (const _ of range(3)) {
      const bus = await fixture.bus();
      await bus.respond(fixture.channel('brief'), () => 2);
      await Promise.all([bus.request(fixture.channel('steady')), bus.request(fixture.channel('brief'))]);
      await bus.close();
    }
    expect(spy.sent(API.joinGroup)).toHaveLength(joins);
    await steady.close();
    const shared = (await fixture.admin.listTopics()).filter((topic) => topic.includes('patchbus'));
    expect(['_patchbus.control', '_patchbus.groups', '_patchbus.replies']).toEqual(expect.arrayContaining(shared));
    expect([await fixture.topics(), await fixture.groups()]).toEqual([
      [fixture.topic('brief'), fixture.topic('steady')],
      [],
    ]);
  });

  test('keeps apart the replies of two buses that choose the same correlation id', async (fixture) => {
    const buses = await Promise.all([fixture.bus(), fixture.bus()]);
    const both = deferred();
    let count = 0;
    await buses[0].respond(fixture.channel('a'), ({ data }) => {
      if (++count === 2) both.resolve();
      return both.promise.then(() => data);
    });
    const replies = buses.map((bus, n) => bus.request(fixture.channel('a'), n, { correlationId: 'same' }));
    expect(dataOf(await Promise.all(replies))).toEqual([0, 1]);
  });

  test("replies to a third-party requester's topic and partition, with its correlation id byte for byte", async (fixture) => {
    await fixture.createTopic('replies', 3);
    const bus = await fixture.bus();
    const replies = await fixture.collect(bus, 'replies');
    await bus.respond(fixture.channel('a'), ({ data }) => data + 1);
    const id = Buffer.of(0, 0xff, 0xfe, 0x80);
    const to = (partition) => ({
      value: String(partition),
      headers: {
        kafka_replyTopic: fixture.topic('replies'),
        kafka_replyPartition: Buffer.of(0, 0, 0, partition),
        kafka_correlationId: id,
      },
    });
    await fixture.send('a', range(3).map(to));
    for (const { data, native } of await arrived(replies, 3)) {
      expect([data, Object.fromEntries(native.headers).kafka_correlationId]).toEqual([native.partition + 1, id]);
    }
  });

  test('reports a reply address that it cannot use, creates no topic for it, and goes on', async (fixture) => {
    await fixture.createTopic('replies');
    const bus = await fixture.bus();
    await bus.respond(fixture.channel('a'), () => 1);
    const addresses = [
      ...[
        '',
        'no spaces',
        '..',
        '__consumer_offsets',
        '_patchbus.control',
        `${fixture.topic('replies')}:0`,
        fixture.topic('absent'),
      ].map((topic) => ({ kafka_replyTopic: topic })),
      { kafka_replyTopic: fixture.topic('replies'), kafka_replyPartition: Buffer.of(0, 0, 0, 9) },
      { kafka_replyTopic: fixture.topic('replies'), kafka_replyPartition: Buffer.alloc(4, 0xff) },
    ];
    await fixture.send(
      'a',
      addresses.map((headers) => ({ value: '0', headers })),
    );
    for (const _ of addresses) await fixture.reported('INVALID_CHANNEL');
    expect((await bus.request(fixture.channel('a'))).data).toBe(1);
    expect(await fixture.topics()).toEqual([fixture.topic('a'), fixture.topic('replies')]);
  });

  test('creates its reply topic again after that has been deleted', async (fixture) => {
    const bus = await fixture.bus();
    await bus.respond(fixture.channel('a'), ({ data }) => data);
    const ask = (data) => bus.request(fixture.channel('a'), data, { replyTo: fixture.channel('replies') });
    await ask(1);
    await fixture.admin.deleteTopics({ topics: [fixture.topic('replies')] });
    expect((await fixture.reported('CONNECTION')).message).toContain('was deleted');
    await eventually(async () => expect((await ask(2)).data).toBe(2));
  });
}
