import { once } from 'node:events';
import { connect } from 'patchbus';
import rhea from 'rhea';
import { expect } from 'vitest';
import { arrived, fails } from '../lab.js';

export function wire(test) {
  async function tap(lab, source) {
    const receiver = (await lab.raw()).open_receiver({ source });
    const messages = [];
    receiver.on('message', ({ message }) => messages.push(message));
    await once(receiver, 'receiver_open');
    return { messages, address: receiver.source.address };
  }

  test("puts each field in the protocol's own place", async (lab) => {
    const { messages } = await tap(lab, { address: `${lab.id}.a`, capabilities: ['topic'] });
    const options = { id: 'id-1', key: 'k', ttl: 600_000, headers: { a: 'b' } };
    await (await lab.bus()).publish(`${lab.id}/a`, { n: 1 }, options);
    expect((await arrived(messages, 1))[0]).toMatchObject({
      to: `${lab.id}.a`,
      body: '{"n":1}',
      content_type: 'application/json',
      durable: true,
      message_id: 'id-1',
      group_id: 'k',
      ttl: 600_000,
      application_properties: { a: 'b' },
    });
  });

  test('gives a correlation id of any type back as it came', async (lab) => {
    await (await lab.bus()).respond(lab.id, () => 'answer');
    const { messages, address } = await tap(lab, { dynamic: true });
    const [uuid, binary] = [Buffer.alloc(16, 0xfe), Buffer.of(0, 255)];
    for (const id of [7, uuid, rhea.types.wrap_binary(binary), 'ID:AMQP_ULONG:7']) {
      await lab.sendRaw(lab.id, { body: 'ask', reply_to: address, correlation_id: id });
    }
    expect((await arrived(messages, 4)).map((reply) => reply.correlation_id)).toEqual([
      7,
      uuid,
      binary,
      'ID:AMQP_ULONG:7',
    ]);
  });

  test("does not answer to the broker's management address", async (lab) => {
    await (await lab.bus()).respond(lab.id, () => 'answer');
    await lab.sendRaw(lab.id, { body: 'ask', reply_to: 'activemq.management' });
    await lab.reported('INVALID_CHANNEL', /activemq.management/);
  });

  test('names a message without a "to" after its subscription, and shows the native message', async (lab) => {
    const bus = await lab.bus();
    const [exact, wild] = [await lab.collect(bus, `${lab.id}/a`), await lab.collect(bus, `${lab.id}/+`)];
    await lab.sendRaw(`${lab.id}.a`, { body: 'x', priority: 7 });
    const [[one], [other]] = [await arrived(exact, 1), await arrived(wild, 1)];
    expect([one.channel, one.native.priority, other.channel]).toEqual([`${lab.id}/a`, 7, `${lab.id}/_`]);
  });

  test('reads the content type, headers, key and id of an MQTT 5 message', async (lab) => {
    const received = await lab.collect(await lab.bus(), `${lab.id}/+`);
    const device = await connect(lab.broker.url.replace('amqp1', 'mqtt'));
    lab.after(() => device.close());
    await device.publish(`${lab.id}/a`, '21', { headers: { a: 'b' }, key: 'k', id: 'id-1' });
    const [{ channel, data, headers, key, id }] = await arrived(received, 1);
    expect([channel, data, headers, key, id]).toEqual([`${lab.id}/a`, '21', { a: 'b' }, 'k', 'id-1']);
  });

  test('refuses names and content types that the broker would misread', async (lab) => {
    const bus = await lab.bus();
    for (const name of ['a::b', 'a?b=c', 'activemq.management']) await fails(bus.publish(name, 1), 'INVALID_CHANNEL');
    await fails(bus.publish(lab.id, Uint8Array.of(1), { contentType: 'text/ü' }), 'UNSUPPORTED');
  });
}
