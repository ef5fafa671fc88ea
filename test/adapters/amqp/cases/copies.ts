import fc from 'fast-check';
import { acceptRedrives, redrive } from 'patchbus/jobs';
import { expect } from 'vitest';
import { seededSamples, startCopying } from '../../../support/copies.js';
import { arrived, until } from '../fixture.js';
import { array, int64, table, value, wireClient } from '../wire.js';
import { anyMessage, textMessage } from '../wire-messages.js';

/** Without the headers that a copy gains. Only the order among headers of one name means anything. */
function comparable({ headers = [], ...others }) {
  const own = headers.filter(([name]) => !/^(dead-letter-|patchbus-via$)/.test(name));
  return { ...others, headers: own.sort(([a], [b]) => (a < b ? -1 : a > b ? 1 : 0)) };
}

const text = (content) => value('S', content);
const failing = () => Promise.reject(new Error('broken'));

/** Copies each message twice, and resolves to it as it arrived, to its dead letter and to its relayed copy. */
async function copiesOf(t, messages, options) {
  const [source, target] = await Promise.all([t.bus(options), t.bus(options)]);
  const { publish, received } = await wireClient(
    t,
    ['in', 'dead', 'out'].map((end) => `${t.id}.${end}`),
  );
  await startCopying(source, target, t.id);
  for (const message of messages) publish(`${t.id}.in`, message);
  const lists = await Promise.all(received.map((list) => arrived(list, messages.length)));
  await source.close();
  t.errors = t.errors.filter(({ message }) => !message.includes(`It goes to "${t.id}/dead"`));
  const [sent, dead, relayed] = lists.map((list) => list.map(comparable));
  return { sent, dead, relayed, altered: [source, target].map((bus) => bus.status().counters.altered) };
}

export function copies(it) {
  it('keeps any body, properties and headers in a dead letter and through a relay', async (t) => {
    const messages = seededSamples(fc.oneof(anyMessage, textMessage), 400);
    const { sent, dead, relayed } = await copiesOf(t, messages);
    expect(sent.map((one) => one.body)).toEqual(messages.map((one) => one.body));
    expect(new Set(sent.flatMap(({ headers }) => headers.map(([, item]) => item[0]))).size).toBe(17);
    expect(dead).toEqual(sent);
    expect(relayed).toEqual(sent);
    expect(t.warnings.filter((warning) => warning.includes('differs'))).toEqual([]);
  });

  it('keeps the reply address of a dead letter, and moves its expiration to a header', async (t) => {
    const { dead, relayed, altered } = await copiesOf(t, [
      { expiration: '60000' },
      { replyTo: 'answers', correlationId: '\xff' },
    ]);
    expect(dead).toEqual([
      { body: '1', headers: [['patchbus-expiration', text('60000')]] },
      { body: '1', headers: [], replyTo: 'answers', correlationId: '\xff' },
    ]);
    expect([relayed[0], altered]).toEqual([{ body: '1', headers: [], expiration: '60000' }, [1, 0]]);
    await t.warned(/expiration is in the header "patchbus-expiration"/);
  });

  it("moves another user's name to a header, and routes no copy by CC", async (t) => {
    const { messages: bystander } = await t.consumeRaw(`${t.id}.cc`);
    const cc = array([text(`${t.id}.cc`)]);
    const messages = [{ userId: 'guest', headers: [['CC', cc]] }, {}];
    const { dead, relayed, altered } = await copiesOf(t, messages, { url: t.url('app') });
    const copy = {
      body: '1',
      headers: [
        ['patchbus-CC', cc],
        ['patchbus-user-id', text('guest')],
      ],
    };
    expect([dead[0], relayed[0], altered, bystander.length]).toEqual([copy, copy, [1, 1], 1]);
    await t.warned(/user_id is in the header .*; the header "CC" is named/);
  });

  it('leaves out only the largest header of a copy that would not fit in a frame', async (t) => {
    const small = ['small', int64(1n)];
    const headers = [['large', text('x'.repeat(8100))], small];
    const { dead, altered } = await copiesOf(t, [{ headers }], { native: { frameMax: 8192 } });
    expect([dead[0].headers, altered[0]]).toEqual([[small], 1]);
    await t.warned(/"large" is left out/);
  });

  it("keeps a message whole through a redrive, without its quorum queue's delivery count", async (t) => {
    const bus = await t.bus({ queueType: 'quorum' });
    const { publish, received } = await wireClient(t, [`dead-letter.${t.id}`]);
    const handler = ({ attempt, nack }) => nack({ requeue: attempt === 1 });
    await bus.subscribe(t.id, handler, { group: t.id, ack: 'manual', retry: { delay: 0 } });
    await acceptRedrives(bus, t.id);
    const message = { body: 'hi', priority: '\x03', appId: 'shop', headers: [['n', int64(2n ** 60n + 1n)]] };
    publish(t.id, message);
    await until(() => bus.status().counters.deadLettered === 1);
    expect(await redrive(bus, t.id, { idle: 100 })).toBe(1);
    const letters = (await arrived(received[0], 2)).map(comparable);
    for (const letter of letters) letter.headers = letter.headers.filter(([name]) => !name.includes('redrive'));
    expect([letters, bus.status().counters.altered]).toEqual([[message, message], 0]);
    await t.reported('REJECTED', /nack/);
  });

  it('reports a dead letter that no queue takes', async (t) => {
    const [bus, { publish }] = await Promise.all([t.bus(), wireClient(t, [])]);
    await bus.subscribe(t.id, failing, { retry: false, deadLetter: `${t.id}/unheard` });
    publish(t.id, { messageId: '\xff\xfe' });
    await t.warned(/No queue took the dead letter.*declare\(\)/);
    expect(bus.status().counters.dropped).toBe(1);
    await t.reported('REJECTED', /broken/);
  });

  it('sends the changes to a received packet, and the rest as it came', async (t) => {
    const { connection, consume } = await t.connection();
    const { publish, received } = await wireClient(t, [`${t.id}.out`]);
    const { deliveries } = await consume({ pattern: t.id });
    const headers = ['changed', 'kept', 'message-key', 'removed'].map((name) => [name, int64(3n)]);
    publish(t.id, { contentType: 'a/b', contentEncoding: 'gzip', type: 'order', headers });
    const [{ packet }] = await arrived(deliveries, 1);
    const changes = {
      contentEncoding: undefined,
      id: 'new',
      key: 'k',
      headers: { added: 'a', changed: '4', kept: '3' },
    };
    await connection.send({ ...packet, ...changes, kind: 'event', channel: `${t.id}/out`, confirm: true, copy: true });
    expect(comparable((await arrived(received[0], 1))[0])).toEqual({
      body: '1',
      contentType: 'a/b',
      messageId: 'new',
      type: 'order',
      headers: [
        ['added', text('a')],
        ['changed', text('4')],
        ['kept', int64(3n)],
        ['message-key', text('k')],
      ],
    });
  });

  it('names what another protocol would lose, which is nothing of an ordinary message', async (t) => {
    const [{ consume }, { publish }, bus] = await Promise.all([t.connection(), wireClient(t, []), t.bus()]);
    const { deliveries } = await consume({ pattern: t.id });
    await bus.publish(t.id, 1, { key: 'k', headers: { a: 'b' } });
    await arrived(deliveries, 1);
    publish(t.id, {
      contentEncoding: 'gzip',
      priority: '\x05',
      headers: [
        ['n', int64(1n)],
        ['s', text('\xff')],
      ],
    });
    const packets = (await arrived(deliveries, 2)).map(({ packet }) => packet);
    expect(
      packets.map(({ original, contentEncoding }) => [original.protocol, original.untranslated(), contentEncoding]),
    ).toEqual([
      ['amqp', [], undefined],
      ['amqp', ['priority', 'the type of the header "n"'], 'gzip'],
    ]);
  });

  it('gives exact text for 64-bit integers, and distinct text for binary ids and keys', async (t) => {
    const [bus, { publish }] = await Promise.all([t.bus(), wireClient(t, [])]);
    const received = await t.collect(bus, t.id);
    const headers = [
      ['id', int64(9007199254740993n)],
      ['ids', array([int64(-(2n ** 63n)), table([['a', int64(2n ** 63n - 1n)]])])],
    ];
    for (const byte of '\xc8\xc9')
      publish(t.id, { messageId: byte, headers: [...headers, ['message-key', value('x', byte)]] });
    await arrived(received, 2);
    expect(received[0].headers).toEqual({
      id: '9007199254740993',
      ids: '[-9223372036854775808,{"a":9223372036854775807}]',
    });
    expect(received.map(({ id, key }) => [id, key])).toEqual([
      ['yA==', 'yA=='],
      ['yQ==', 'yQ=='],
    ]);
  });

  it("writes the bytes, repeats and content encoding of another protocol's message", async (t) => {
    const [{ connection }, { received }] = await Promise.all([t.connection(), wireClient(t, [t.id])]);
    const packet = { kind: 'event', channel: t.id, body: Buffer.from('1'), confirm: true, copy: true };
    const headers = { 'content-encoding': 'gzip', raw: '/w==', tag: 'b' };
    const headerValues = new Map([
      ['raw', [Uint8Array.of(255)]],
      ['tag', ['a', 'b']],
    ]);
    await connection.send({ ...packet, headers, headerValues, key: 'yA==', keyBytes: Uint8Array.of(200) });
    const repeats = t.warnings.some((warning) => warning.includes('one value of the header "tag"'))
      ? ['a']
      : ['a', 'b'];
    expect(comparable((await arrived(received[0], 1))[0])).toEqual({
      body: '1',
      contentEncoding: 'gzip',
      deliveryMode: '\x02',
      headers: [
        ['content-encoding', text('gzip')],
        ['message-key', value('x', '\xc8')],
        ['raw', value('x', '\xff')],
        ...repeats.map((tag) => ['tag', text(tag)]),
      ],
    });
  });

  it("moves or shortens what AMQP cannot carry of another protocol's message", async (t) => {
    const [{ connection, counts }, bus] = await Promise.all([t.connection(), t.bus()]);
    const received = await t.collect(bus, t.id);
    const long = 'ü'.repeat(200);
    const metadata = {
      id: long,
      contentType: long,
      correlationId: Buffer.from(long),
      headers: { [`${long}1`]: 'a', [`${long}2`]: 'b' },
    };
    await connection.send({
      kind: 'event',
      channel: t.id,
      body: Buffer.from('1'),
      confirm: true,
      copy: true,
      ...metadata,
    });
    const [{ id, headers }] = await arrived(received, 1);
    const { 'patchbus-content-type': contentType, 'patchbus-correlation-id': correlationId, ...cut } = headers;
    expect([id, contentType, correlationId, Object.values(cut).sort(), counts.altered]).toEqual([
      long,
      long,
      long,
      ['a', 'b'],
      1,
    ]);
    expect(Object.keys(cut)[0]).toMatch(/^ü{111}~[0-9a-f]{32}$/);
  });
}
