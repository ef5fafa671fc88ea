import { once } from 'node:events';
import { connect } from 'patchbus';
import rhea from 'rhea';
import { expect } from 'vitest';
import { arrived, fails } from '../fixture.js';

export function messageMapping(test) {
  async function consumeRaw(t, source) {
    const receiver = (await t.raw()).open_receiver({ source });
    const messages = [];
    receiver.on('message', ({ message }) => messages.push(message));
    await once(receiver, 'receiver_open');
    return { messages, address: receiver.source.address };
  }

  test("puts each field in the protocol's own place", async (t) => {
    const { messages } = await consumeRaw(t, { address: `${t.id}.a`, capabilities: ['topic'] });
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
    const { messages, address } = await consumeRaw(t, { dynamic: true });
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
  });

  test('reads the content type, headers, key and id of an MQTT 5 message', async (t) => {
    const received = await t.collect(await t.bus(), `${t.id}/+`);
    const device = await connect(t.broker.url.replace('amqp1', 'mqtt'));
    t.after(() => device.close());
    await device.publish(`${t.id}/a`, '21', { headers: { a: 'b' }, key: 'k', id: 'id-1' });
    const [{ channel, data, headers, key, id }] = await arrived(received, 1);
    expect([channel, data, headers, key, id]).toEqual([`${t.id}/a`, '21', { a: 'b' }, 'k', 'id-1']);
  });

  test('refuses names and content types that the broker would misread', async (t) => {
    const bus = await t.bus();
    for (const name of ['a::b', 'a?b=c', 'activemq.management']) await fails(bus.publish(name, 1), 'INVALID_CHANNEL');
    await fails(bus.publish(t.id, Uint8Array.of(1), { contentType: 'text/ü' }), 'UNSUPPORTED');
  });
}
