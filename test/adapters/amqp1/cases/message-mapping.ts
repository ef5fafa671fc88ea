import { connect } from 'patchbus';
import { amqp1 } from 'patchbus/amqp1';
import rhea from 'rhea';
import { expect } from 'vitest';
import { arrived, fails } from '../fixture.js';

export function messageMapping(test) {
  test("puts each field in the protocol's own place", async (t) => {
    const { messages } = await t.receiveRaw({ address: `${t.id}.a`, capabilities: ['topic'] });
    const options = { id: 'id-1', key: 'k', ttl: 600_000, headers: { a: 'b' } };
    await (await t.bus()).publish(`${t.id}/a`, { n: 1 }, options);
    expect((await arrived(messages, 1))[0]).toMatchObject({
      to: `${t.id}.a`,
      body: '{"n":1}',
      content_type: 'application/json',
      durable: true,
      message_id: 'id-1',
      group_id: 'k',
      ttl: 600_000,
      application_properties: { a: 'b' },
    });
  });

  test('gives a correlation id of any type back as it came', async (t) => {
    await (await t.bus()).respond(t.id, () => 'answer');
    const { messages, address } = await t.receiveRaw({ dynamic: true });
    const [uuid, binary] = [Buffer.alloc(16, 0xfe), Buffer.of(0, 255)];
    for (const id of [7, uuid, rhea.types.wrap_binary(binary), 'ID:AMQP_ULONG:7']) {
      await t.sendRaw(t.id, { body: 'ask', reply_to: address, correlation_id: id });
    }
    expect((await arrived(messages, 4)).map((reply) => reply.correlation_id)).toEqual([
      7,
      uuid,
      binary,
      'ID:AMQP_ULONG:7',
    ]);
  });

  test("does not answer to the broker's management address", async (t) => {
    await (await t.bus()).respond(t.id, () => 'answer');
    await t.sendRaw(t.id, { body: 'ask', reply_to: 'activemq.management' });
    await t.reported('INVALID_CHANNEL', /activemq.management/);
  });

  test('names a message without a "to" after its subscription, and shows the native message', async (t) => {
    const bus = await t.bus();
    const [exact, wild] = [await t.collect(bus, `${t.id}/a`), await t.collect(bus, `${t.id}/+`)];
    await t.sendRaw(`${t.id}.a`, { body: 'x', priority: 7 });
    const [[one], [other]] = [await arrived(exact, 1), await arrived(wild, 1)];
    expect([one.channel, one.native.priority, other.channel]).toEqual([`${t.id}/a`, 7, `${t.id}/_`]);
    expect(bus.status().counters.altered).toBe(1);
  });

  test('reads the content type, headers, key and id of an MQTT 5 message', async (t) => {
    const received = await t.collect(await t.bus(), `${t.id}/+`);
    const device = await connect(t.broker.url.replace('amqp1', 'mqtt'));
    t.after(() => device.close());
    await device.publish(`${t.id}/a`, '21', { headers: { a: 'b' }, key: 'k', id: 'id-1' });
    const [{ channel, data, headers, key, id }] = await arrived(received, 1);
    expect([channel, data, headers, key, id]).toEqual([`${t.id}/a`, '21', { a: 'b' }, 'k', 'id-1']);
  });

  test('refuses a "*" inside a level, which the broker does not take literally', async (t) => {
    const { checkName } = amqp1({ url: t.broker.url });
    for (const name of ['x/heat_*C', '*x', 'x*/#']) expect(checkName(name)).toMatch(/for a wildcard/);
    for (const name of ['*', 'x/*', 'x/+/y']) expect(checkName(name)).toBeUndefined();
    await fails((await t.connection()).send({ channel: `${t.id}/heat_*C` }), 'REJECTED', /Wildcard addresses/);
  });

  test('sets the content encoding only for a body that it passes on as it came', async (t) => {
    const { deliveries } = await (await t.connection()).consume(t.id);
    for (const body of [rhea.message.data_section(Buffer.from('hi', 'utf16le')), 'hi']) {
      await t.sendRaw(t.id, { body, content_encoding: 'UTF-16LE' });
    }
    expect((await arrived(deliveries, 2)).map(({ packet }) => packet.contentEncoding)).toEqual(['UTF-16LE', undefined]);
  });

  test('keeps every digit of 64-bit values, and a header that only looks like part of an MQTT message', async (t) => {
    const received = await t.collect(await t.bus(), t.id);
    const { Long, Ulong, Timestamp, wrap_array } = rhea.types;
    const bytes = (n) => Buffer.from(BigInt.asUintN(64, n).toString(16).padStart(16, '0'), 'hex');
    const edges = [2n ** 53n - 1n, 2n ** 53n + 1n, -(2n ** 53n) - 1n].map(bytes);
    const body = [...edges.map(Long), Ulong(bytes(2n ** 64n - 1n)), wrap_array([edges[1]], Long.typecode)];
    await t.sendRaw(t.id, {
      body,
      application_properties: { 'mqtt.topic': 'a', at: Timestamp(bytes(2n ** 63n - 1n)) },
    });
    const [{ data, headers }] = await arrived(received, 1);
    expect(data).toEqual([
      2 ** 53 - 1,
      '9007199254740993',
      '-9007199254740993',
      '18446744073709551615',
      ['9007199254740993'],
    ]);
    expect(headers).toEqual({ 'mqtt.topic': 'a', at: '9223372036854775807' });
  });

  test('refuses names and content types that the broker would misread', async (t) => {
    const bus = await t.bus();
    for (const name of ['a::b', 'a?b=c', 'activemq.management']) await fails(bus.publish(name, 1), 'INVALID_CHANNEL');
    await fails(bus.publish(t.id, Uint8Array.of(1), { contentType: 'text/ü' }), 'UNSUPPORTED');
  });
}
