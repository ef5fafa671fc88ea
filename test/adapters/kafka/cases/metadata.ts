import { connect, relay } from 'patchbus';
import { expect } from 'vitest';
import { connectAdapter, countingSpec } from '../contract.js';
import { arrived, dataOf } from '../fixture.js';

const headersOf = ({ native }) => native.headers.map(([name, value]) => [name, value && Buffer.from(value).toString()]);
const long = (value) => Buffer.from(value.toString(16).padStart(16, '0'), 'hex');

export function metadata(test) {
  test('honours every spelling of the content type, and leaves the other spellings visible', async (fixture) => {
    const received = await fixture.collect(await fixture.bus(), 'a');
    const spellings = [
      { contentType: 'text/plain' },
      { contentType: '"text/plain;charset=\\"UTF-8\\""' },
      { contentType: '{"type":"text","subtype":"plain","parameters":{"charset":"UTF-8"}}' },
      { 'Content-Type': '"text\\/plain"' },
      { CONTENT_TYPE: 'text/plain' },
      { 'content-type': '"text/plain"' },
      { 'content-type': 'text/plain', contentType: 'application/json' },
      { contentType: 'article' },
    ];
    await fixture.send(
      'a',
      spellings.map((headers) => ({ value: '[1]', headers })),
    );
    expect(dataOf(await arrived(received, 8))).toEqual([...Array(7).fill('[1]'), [1]]);
    expect(received.map(({ headers }) => headers)).toEqual(spellings.map(({ 'content-type': _, ...others }) => others));
  });

  test('gives binary keys and header values distinct texts', async (fixture) => {
    const received = await fixture.collect(await fixture.bus(), 'a');
    const keys = [long(200), long(201), long(7), Buffer.from('ü')];
    await fixture.send(
      'a',
      keys.map((key) => ({ key, value: '1', headers: { id: key } })),
    );
    const texts = ['AAAAAAAAAMg=', 'AAAAAAAAAMk=', '\0\0\0\0\0\0\0\x07', 'ü'];
    expect((await arrived(received, 4)).map(({ key, headers }) => [key, headers.id])).toEqual(
      texts.map((text) => [text, text]),
    );
  });

  test('names only what another protocol would lose', async (fixture) => {
    await fixture.createTopic('a');
    const ordinary = {
      'content-type': 'text/plain',
      'message-id': 'i',
      tag: ['a', Buffer.of(0xff)],
      kafka_correlationId: 'c',
    };
    await fixture.send('a', [
      { key: Buffer.of(0xff), value: 'x', headers: ordinary },
      { key: 'k', value: 'x', headers: { 'message-id': ['1', '2'], 'message-key': 'other' } },
    ]);
    const connection = await connectAdapter({ url: fixture.broker.url });
    fixture.onCleanup(() => connection.close());
    const packets = [];
    const spec = countingSpec(fixture.channel('a'), undefined, { countDeliveries: false, prefetch: 2 });
    await connection.consume(spec, { deliver: ({ packet }) => packets.push(packet) });
    expect((await arrived(packets, 2)).map(({ original }) => original.untranslated())).toEqual([
      [],
      ['a value of the header "message-id"', 'a value of the header "message-key"'],
    ]);
    expect(packets[0].headerValues).toEqual(new Map([['tag', ['a', Buffer.of(0xff)]]]));
  });

  test('gives a copy a new timestamp, and keeps the first one in a header', async (fixture) => {
    await fixture.createTopic('b', 1, { 'message.timestamp.before.max.ms': 3_600_000 });
    const bus = await fixture.bus();
    const received = await fixture.collect(bus, 'c');
    await relay(bus, bus, [{ channels: fixture.channel('a'), to: fixture.channel('b') }]);
    await relay(bus, bus, [{ channels: fixture.channel('b'), to: fixture.channel('c') }]);
    const before = Date.now();
    await fixture.send('a', [{ value: '1', timestamp: '1700000000000' }]);
    const [copy] = await arrived(received, 1);
    expect(copy.native.timestamp).toBeGreaterThanOrEqual(before);
    expect(headersOf(copy).filter(([name]) => name !== 'patchbus-via')).toEqual([
      ['patchbus-original-timestamp', '1700000000000'],
    ]);
    expect(copy.headers).toEqual({});
  });

  test("changes a copy's channel header and content type where they no longer fit", async (fixture) => {
    const bus = await fixture.bus({ topicLevels: 2 });
    const received = await fixture.collect(bus, 'out/#');
    await fixture.createTopic('in');
    await relay(bus, bus, [
      { channels: fixture.channel('in/1'), to: fixture.channel('out') },
      { channels: fixture.channel('in/2'), to: fixture.channel('out/2'), transform: ({ data }) => ({ data }) },
    ]);
    for (const n of [1, 2]) {
      const headers = { 'patchbus-channel': fixture.channel(`in/${n}`), contentType: 'text/plain' };
      await fixture.send('in', [{ value: 'x', headers }]);
      await arrived(received, n);
    }
    expect(received.map(({ channel, data, headers }) => [channel, data, headers])).toEqual([
      [fixture.channel('out'), 'x', { contentType: 'text/plain' }],
      [fixture.channel('out/2'), { data: 'x' }, { contentType: 'application/json' }],
    ]);
    expect(fixture.warnings).toEqual([]);
  });

  test("keeps a request's reply address in its dead letter, and gives a relayed request a new one", async (fixture) => {
    await fixture.createTopic('replies');
    const bus = await fixture.bus();
    const [dead, relayed, replies] = await Promise.all(
      ['dead', 'b', 'replies'].map((name) => fixture.collect(bus, name)),
    );
    await bus.subscribe(fixture.channel('a'), ({ nack }) => nack({ requeue: false }), {
      deadLetter: fixture.channel('dead'),
    });
    await bus.respond(fixture.channel('b'), ({ data }) => data + 1);
    await relay(bus, bus, [{ channels: fixture.channel('a'), to: fixture.channel('b') }]);
    const headers = {
      kafka_replyTopic: fixture.topic('replies'),
      kafka_replyPartition: '\0\0\0\0',
      kafka_correlationId: '42',
    };
    await fixture.send('a', [{ value: '1', headers }]);
    await Promise.all([dead, relayed, replies].map((messages) => arrived(messages, 1)));
    const addressOf = (message) =>
      headersOf(message)
        .filter(([name]) => /^kafka_(replyTopic|corr)/.test(name))
        .sort();
    expect(headersOf(dead[0]).slice(0, 3)).toEqual(Object.entries(headers));
    expect(addressOf(relayed[0])).toEqual([
      ['kafka_correlationId', expect.not.stringMatching(/^42$/)],
      ['kafka_replyTopic', '_patchbus.replies'],
    ]);
    expect([replies[0].data, addressOf(replies[0])]).toEqual([2, [['kafka_correlationId', '42']]]);
    await fixture.reported('REJECTED');
  });

  test("writes every value of another protocol's headers, and leaves out a reserved one", async (fixture) => {
    const bus = await fixture.bus();
    const received = await fixture.collect(bus, 'a');
    const memory = await connect('memory://');
    fixture.onCleanup(() => memory.close());
    await relay(memory, bus, [{ channels: fixture.prefix, to: fixture.channel('a') }]);
    await memory.publish(fixture.prefix, 1, { headers: { 'patchbus-channel': 'x', trace: 't' } });
    expect((await arrived(received, 1))[0].headers).toEqual({ trace: 't' });
    await fixture.warned(/goes without the header "patchbus-channel"/);
    expect(bus.status().counters.altered).toBe(1);

    const connection = await connectAdapter({ url: fixture.broker.url });
    fixture.onCleanup(() => connection.close());
    const tags = { headers: { tag: '/w==' }, headerValues: new Map([['tag', ['a', Buffer.of(0xff)]]]) };
    await connection.send({
      kind: 'event',
      channel: fixture.channel('a'),
      body: Buffer.from('2'),
      copy: true,
      confirm: true,
      ...tags,
    });
    expect((await arrived(received, 2))[1].native.headers).toEqual([
      ['tag', Buffer.from('a')],
      ['tag', Buffer.of(0xff)],
    ]);
  });
}
