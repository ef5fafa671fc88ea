import { channel } from 'patchbus';
import { expect } from 'vitest';
import { arrived, dataOf, range } from '../fixture.js';
import { latin1, value, wireClient } from '../wire.js';

const typed = (type, value) => ({ '!': type, value });
const BODY = Buffer.from('1');

export function messageMapping(it) {
  it('turns headers of every field type into strings', async (t) => {
    const [bus, raw] = await Promise.all([t.bus(), t.raw()]);
    const received = await t.collect(bus, t.id);
    const integers = ['int8', 'uint8', 'int16', 'uint16', 'int32', 'uint32', 'int64'];
    const fields = {
      ...Object.fromEntries(integers.map((type) => [type, [typed(type, 42), '42']])),
      boolean: [false, 'false'],
      float: [typed('float', 1.5), '1.5'],
      double: [-0.1, '-0.1'],
      decimal: [typed('decimal', { places: 3, digits: 50 }), '0.050'],
      whole: [typed('decimal', { places: 0, digits: 50 }), '50'],
      timestamp: [typed('timestamp', 86_400), '1970-01-02T00:00:00.000Z'],
      farFuture: [typed('timestamp', 2 ** 50), String(2 ** 50)],
      void: [null, ''],
      text: [Buffer.from('grüße'), 'grüße'],
      bytes: [Buffer.of(255, 254), '//4='],
      array: [[1, 'a', null, Buffer.from('b')], '[1,"a",null,"b"]'],
      table: [{ at: typed('timestamp', 0), in: { a: true } }, '{"at":"1970-01-01T00:00:00.000Z","in":{"a":true}}'],
      tagged: [typed('table', { '!': 'decimal' }), '{"!":"decimal"}'],
      deep: [range(5000).reduce((inner) => [inner], 1), `${'['.repeat(32)}"…"${']'.repeat(32)}`],
      ['__proto__']: [1, '1'],
    };
    const column = (index) => Object.entries(fields).map(([name, pair]) => [name, pair[index]]);
    raw.publish('amq.topic', t.id, BODY, { headers: Object.fromEntries(column(0)) });
    const [{ headers }] = await arrived(received, 1);
    expect(Object.entries(headers).sort()).toEqual(column(1).sort());
  });

  it('carries headers named CC, BCC and __proto__ as text, and routes by none', async (t) => {
    const bus = await t.bus();
    const received = await t.collect(bus, `${t.id}/a`);
    const bystander = await t.collect(bus, `${t.id}/b`);
    const headers = { CC: `${t.id}.b`, BCC: `${t.id}.b`, ['__proto__']: 'x', '!': 'timestamp' };
    await bus.publish(`${t.id}/a`, 1, { headers });
    await bus.publish(`${t.id}/b`, 'own');
    expect(Object.entries((await arrived(received, 1))[0].headers).sort()).toEqual(Object.entries(headers).sort());
    expect(dataOf(await arrived(bystander, 1))).toEqual(['own']);
  });

  it('makes a dead letter of a third-party message that has a CC list', async (t) => {
    const [bus, raw] = await Promise.all([t.bus(), t.raw()]);
    const dead = await t.collect(bus, `${t.id}/dead`);
    await bus.subscribe(t.id, ({ nack }) => nack({ requeue: false }), { deadLetter: `${t.id}/dead` });
    raw.publish('amq.topic', t.id, BODY, { CC: ['x', 'y'] });
    expect((await arrived(dead, 1))[0].headers.CC).toBe('["x","y"]');
    await t.reported('REJECTED', /nack/);
  });

  it('keeps a third-party routing key with a slash to one level, and takes an empty one', async (t) => {
    const [bus, raw] = await Promise.all([t.bus({ exchange: t.id }), t.raw()]);
    const everything = await t.collect(bus, '#');
    const files = [];
    await bus.subscribe(channel('files/{path}/saved'), ({ params }) => files.push(params.path));
    const exact = await t.collect(bus, 'files/a%2Fb/saved');
    for (const key of ['', 'files.a/b.saved', '_patchbus/reply/x', 'a.*.#']) raw.publish(t.id, key, BODY);
    const channels = (await arrived(everything, 4)).map((message) => message.channel);
    expect(channels).toEqual(['', 'files/a%2Fb/saved', '_patchbus%2Freply%2Fx', 'a/*/#']);
    expect([await arrived(files, 1), dataOf(await arrived(exact, 1))]).toEqual([['a%2Fb'], [1]]);
  });

  it('returns any correlation id byte for byte, whatever surrounds it in the frame', async (t) => {
    const [bus, { publish, received, queues }] = await Promise.all([t.bus(), wireClient(t, [`${t.id}.unused`])]);
    await bus.respond(t.id, ({ data }) => 'x'.repeat(data));
    const ids = [
      Buffer.alloc(255, 0xff),
      Buffer.of(0xc3),
      Buffer.from('\ufffd'),
      Buffer.from('\ufeffü'),
      Buffer.alloc(0),
    ];
    const crowded = {
      contentType: 'application/json',
      contentEncoding: 'identity',
      priority: '\x01',
      deliveryMode: '\x02',
    };
    for (const [size, more] of [
      [0, {}],
      [200_000, { ...crowded, headers: [['pad', value('S', 'x'.repeat(60_000))]] }],
    ]) {
      for (const id of ids)
        publish(t.id, { ...more, body: String(size), replyTo: queues[0], correlationId: latin1(id) });
    }
    const replies = await arrived(received[0], 2 * ids.length);
    expect(replies.map(({ correlationId }) => correlationId)).toEqual([...ids, ...ids].map(latin1));
  });
}
