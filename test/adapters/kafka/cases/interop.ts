import { connect, relay } from 'patchbus';
import { expect } from 'vitest';
import { toolPath } from '../../../support/harness/index.js';
import { arrived, dataOf, eventually, range, sorted, until } from '../fixture.js';
import { API, spyOnSockets } from '../socket-spy.js';

const COMPRESSIONS = { gzip: 1, snappy: 2, lz4: 3, zstd: 4 };
/** Enough for several of each format's blocks in one batch. */
const LINES = range(3000).map((n) => `line ${n} ${'abcdefghij'.repeat(8)}`);
const headersOf = (line) => {
  const { headers } = JSON.parse(line);
  return Object.fromEntries(headers.flatMap((name, at) => (at % 2 ? [] : [[name, headers[at + 1]]])));
};

/** Reads a topic of `LINES`, and makes sure from the fetched bytes that it really was compressed that way. */
async function expectCompressed(fixture, name) {
  const chunks = [];
  const { native } = spyOnSockets((api, bytes) => api === API.fetch && chunks.push(bytes));
  const received = await fixture.collect(await fixture.bus({ native }), name, { from: 'earliest' });
  expect(dataOf(await arrived(received, LINES.length))).toEqual(LINES);
  // Each fetch was for one partition, so a batch follows the topic's name by 46 bytes. Its attributes end at 22.
  const responses = Buffer.concat(chunks).toString('latin1').split(fixture.topic(name)).slice(1);
  const withBatch = responses.filter((response) => response.length > 200);
  expect(withBatch.map((response) => response.charCodeAt(46 + 22) & 7)).toContain(COMPRESSIONS[name]);
}

async function java(fixture, ...args) {
  const program = fixture.startJava('JavaClient', ...args);
  expect(await program.exited, program.stderr).toBe(0);
  return program.lines;
}

export function interop(test) {
  test('is read by kcat: body, key, headers and tombstones', async (fixture) => {
    const bus = await fixture.bus();
    await bus.publish(fixture.channel('a'), { id: 7 }, { key: 'k', id: 'i', headers: { trace: 'ü' } });
    await bus.publish(fixture.channel('a'), null, { key: 'k' });
    await bus.publish(fixture.channel('a'), '');
    const lines = await fixture.kcat(['-C', '-t', fixture.topic('a'), '-e', '-J', '-X', 'check.crcs=true']);
    expect(lines.map((line) => JSON.parse(line))).toMatchObject([
      { key: 'k', payload: '{"id":7}' },
      { key: 'k', payload: null },
      { key: null, payload: '' },
    ]);
    expect(headersOf(lines[0])).toEqual({ trace: 'ü', 'content-type': 'application/json', 'message-id': 'i' });
  });

  test('keeps a binary key in a dead letter and in a relayed copy', async (fixture) => {
    const bus = await fixture.bus();
    const copies = await Promise.all(['dead', 'copy', 'back'].map((name) => fixture.collect(bus, name)));
    await bus.subscribe(fixture.channel('a'), ({ nack }) => nack({ requeue: false }), {
      deadLetter: fixture.channel('dead'),
    });
    await relay(bus, bus, [{ channels: fixture.channel('a'), to: fixture.channel('copy') }]);
    const between = await connect('memory://');
    await relay(between, bus, [{ channels: 'a', to: fixture.channel('back') }]);
    await relay(bus, between, [{ channels: fixture.channel('a'), to: 'a' }]);
    await fixture.kcat(['-P', '-t', fixture.topic('a'), '-K', ':'], Buffer.from('\xff\xfe:value\n', 'latin1'));
    for (const received of copies) expect([...(await arrived(received, 1))[0].native.key]).toEqual([255, 254]);
    await between.close();
    await fixture.reported('REJECTED');
  });

  test('reads kcat: JSON, text, keys, null headers and tombstones', async (fixture) => {
    const received = await fixture.collect(await fixture.bus(), 'a');
    await fixture.kcat(
      ['-P', '-t', fixture.topic('a'), '-K', '=', '-Z', '-H', 'trace=1', '-H', 'bare'],
      'a={"id":7}\nb=text\nc=\n',
    );
    expect((await arrived(received, 3)).map(({ key, data }) => [key, data])).toEqual([
      ['a', { id: 7 }],
      ['b', 'text'],
      ['c', null],
    ]);
    expect(received[0].headers).toEqual({ trace: '1', bare: '' });
  });

  test('answers a request from kcat', async (fixture) => {
    await fixture.createTopic('replies');
    await (await fixture.bus()).respond(fixture.channel('add'), ({ data }) => data.a + data.b);
    const headers = ['-H', `kafka_replyTopic=${fixture.topic('replies')}`, '-H', 'kafka_correlationId=42'];
    await fixture.kcat(['-P', '-t', fixture.topic('add'), ...headers], '{"a":1,"b":2}\n');
    const [line] = await fixture.kcat(['-C', '-t', fixture.topic('replies'), '-c', '1', '-J']);
    expect([JSON.parse(line).payload, headersOf(line).kafka_correlationId]).toEqual(['3', '42']);
  });

  test('asks kcat, which replies with only the correlation id', async (fixture) => {
    await fixture.createTopic('add');
    const reply = (await fixture.bus()).request(fixture.channel('add'), { a: 1, b: 2 }, { timeout: 50_000 });
    const [line] = await fixture.kcat(['-C', '-t', fixture.topic('add'), '-c', '1', '-J']);
    const { a, b } = JSON.parse(JSON.parse(line).payload);
    const { kafka_replyTopic: topic, kafka_correlationId: id } = headersOf(line);
    await fixture.kcat(['-P', '-t', topic, '-H', `kafka_correlationId=${id}`], `${a + b}\n`);
    expect((await reply).data).toBe(3);
  });

  test('reads gzip, snappy, lz4 and zstd from librdkafka', async (fixture) => {
    for (const name of Object.keys(COMPRESSIONS)) {
      await fixture.createTopic(name);
      await fixture.kcat(['-P', '-t', fixture.topic(name), '-z', name, '-X', 'linger.ms=200'], `${LINES.join('\n')}\n`);
      await expectCompressed(fixture, name);
    }
  });

  test('names the package for a compression that is not installed, and skips nothing', async (fixture) => {
    await fixture.createTopic('a');
    const worker = fixture.startProgram(
      'worker',
      fixture.broker.url,
      fixture.channel('a'),
      fixture.group,
      'without-lz4',
    );
    await until(() => worker.lines.includes('ready'));
    await fixture.write('a', 0, ['plain']);
    await fixture.kcat(['-P', '-t', fixture.topic('a'), '-z', 'lz4'], `${'z'.repeat(500)}\n`);
    await fixture.write('a', 0, ['behind']);
    await arrived(worker.lines, 3);
    worker.child.stdin.end();
    expect(await worker.exited).toBe(0);
    expect(worker.lines).toEqual(['ready', 'got plain', expect.stringMatching(/^UNSUPPORTED.*"npm install lz4-napi"/)]);
    expect(await fixture.committed('a')).toEqual([1]);
  });

  for (const first of ['kcat', 'patchbus']) {
    test(`shares a consumer group with kcat when ${first} leads it`, async (fixture) => {
      await fixture.createTopic('a', 2);
      const members = async () => (await fixture.admin.describeGroups([fixture.group])).groups[0];
      const settled = (count) =>
        eventually(async () => expect(await members()).toMatchObject({ state: 'Stable', members: { length: count } }));
      const startKcat = async (count) => {
        const options = ['-X', 'auto.offset.reset=earliest', '-X', 'heartbeat.interval.ms=100'];
        const program = fixture.start(toolPath('kcat'), [
          '-b',
          fixture.address,
          '-u',
          '-G',
          fixture.group,
          ...options,
          fixture.topic('a'),
        ]);
        await settled(count);
        return program;
      };
      const early = first === 'kcat' && (await startKcat(1));
      const ours = await fixture.collect(await fixture.bus(), 'a', { group: fixture.group });
      const kcat = early || (await startKcat(2));
      await until(() => /assigned: \S+ \[\d\]\n/.test(kcat.stderr));
      await Promise.all([fixture.write('a', 0, [0]), fixture.write('a', 1, [1])]);
      await Promise.all([arrived(ours, 1), arrived(kcat.lines, 1)]);
      expect(sorted([...dataOf(ours), ...kcat.lines.map(Number)])).toEqual([0, 1]);
    });
  }

  test("agrees with the Java client on compression, keys, transactions and a group's description", async (fixture) => {
    await Promise.all([...Object.keys(COMPRESSIONS), 'transactions'].map((name) => fixture.createTopic(name)));
    await fixture.createTopic('keys', 7);
    const bus = await fixture.bus({}, { clientId: 'our-client' });
    const transacted = await fixture.collect(bus, 'transactions', { group: fixture.group });
    const keyed = await fixture.collect(bus, 'keys');
    const described = await java(fixture, fixture.prefix, fixture.group);

    for (const name of Object.keys(COMPRESSIONS)) await expectCompressed(fixture, name);

    const theirs = (await arrived(keyed, 200)).splice(0).map(({ key, native }) => [key, native.partition]);
    await Promise.all(theirs.map(([key]) => bus.publish(fixture.channel('keys'), 0, { key })));
    const ours = (await arrived(keyed, 200)).map(({ key, native }) => [key, native.partition]);
    expect(new Map(ours)).toEqual(new Map(theirs));

    expect(dataOf(await arrived(transacted, 3))).toEqual(['committed', 'plain', 'committed again']);
    // The log ends in an aborted transaction and its marker, and the group must not seem to lag behind those.
    const [{ high }] = await fixture.admin.fetchTopicOffsets(fixture.topic('transactions'));
    await eventually(async () => expect(await fixture.committed('transactions')).toEqual([Number(high)]));
    expect(dataOf(transacted)).toHaveLength(3);

    expect(described).toEqual([`Stable our-client [${fixture.topic('transactions')}-0]`, 'has an offset: true']);
  });
}
