import { expect } from 'vitest';
import { argumentsOfQueue } from '../../../../adapters/amqp/queue-inspection.js';
import { arrived, fails, range, until } from '../fixture.js';

const QUORUM = { 'x-queue-type': 'quorum' };

/** Declares a queue as somebody else would, and resolves to the options that consume from it on the channel `t.id`. */
async function theirQueue(t, args, name = t.id, flags = {}) {
  const raw = await t.raw();
  await raw.assertQueue(name, { ...flags, arguments: args });
  return { raw, options: { consumeFrom: { [t.id]: name } } };
}

const counting = (t) => ({ pattern: t.id, group: 'g', countDeliveries: true });

export function queueKinds(it) {
  for (const type of ['classic', 'quorum']) {
    it(`rejects to a ${type} queue's dead-letter exchange, between cumulative acknowledgements`, async (t) => {
      const { messages: dead } = await t.consumeRaw(`${t.id}.dead`);
      const args = {
        'x-queue-type': type,
        'x-dead-letter-exchange': 'amq.topic',
        'x-dead-letter-routing-key': `${t.id}.dead`,
      };
      const { raw, options } = await theirQueue(t, args);
      const { deliveries, consumer } = await (await t.connection(options)).consume({ pattern: t.id, group: 'g' });
      for (const index of range(7)) raw.sendToQueue(t.id, Buffer.from(String(index)));
      await arrived(deliveries, 7);
      for (const index of [0, 2, 1, 4, 5, 3]) deliveries[index][[1, 5].includes(index) ? 'reject' : 'ack']();
      expect((await arrived(dead, 2)).map(({ content }) => `${content}`).sort()).toEqual(['1', '5']);
      await consumer.stop(false);
      await consumer.close();
      deliveries[6].reject();
      await until(async () => (await raw.checkQueue(t.id)).messageCount === 1);
      expect(`${(await raw.get(t.id)).content}`).toBe('6');
    });
  }

  const quorumQueues = {
    'its own': async () => ({ queueType: 'quorum' }),
    "somebody else's": async (t) => ({ ...(await theirQueue(t, QUORUM)).options, sendTo: { [t.id]: t.id } }),
    'a forbidden': async (t) => {
      const queue = `patchbus.group:g:${t.id}`;
      await theirQueue(t, QUORUM, queue);
      return { url: t.url('tenant'), declare: false, sendTo: { [t.id]: queue } };
    },
  };
  for (const [whose, prepare] of Object.entries(quorumQueues)) {
    it(`counts deliveries exactly on ${whose} quorum queue, across connections`, async (t) => {
      const options = await prepare(t);
      const counts = [];
      for (const round of range(4)) {
        const { connection, consume } = await t.connection(options);
        const { deliveries } = await consume(counting(t));
        const packet = {
          kind: 'event',
          channel: t.id,
          body: Buffer.of(1),
          headers: { 'x-delivery-count': '9' },
          confirm: true,
        };
        if (round === 0) await connection.send(packet);
        counts.push((await arrived(deliveries, 1))[0].redeliveries);
        await connection.close();
      }
      expect(counts).toEqual([0, 1, 2, 3]);
    });
  }

  it('refuses to count deliveries on a classic queue or without a group, and touches nothing', async (t) => {
    const cure = /queueType: 'quorum'/;
    const own = await t.connection();
    await fails(own.consume(counting(t)), 'UNSUPPORTED', cure);
    await fails(own.consume({ ...counting(t), group: undefined }), 'UNSUPPORTED', cure);
    const queue = `patchbus.group:g:${t.id}`;
    expect(await t.exists(queue)).toBe(false);

    const { raw, options } = await theirQueue(t, {}, queue);
    raw.sendToQueue(queue, Buffer.of(1));
    await raw.waitForConfirms();
    for (const settings of [options, { queueType: 'quorum' }, { url: t.url('tenant'), declare: false }]) {
      await fails((await t.connection(settings)).consume(counting(t)), 'UNSUPPORTED', /is a classic one.*queueType/);
    }
    expect((await raw.get(queue)).fields.redelivered).toBe(false);
    await t.reported('INVALID_OPTION', /other settings/);
  });

  const limits = { 'x-message-ttl': 60_000, 'x-max-length': 5, 'x-max-length-bytes': 70_000 };
  const queues = {
    'a quorum queue with the default limit': [QUORUM, [/after 20 redeliveries.*delivery-limit.*dead-letter exchange/]],
    'a quorum queue with a low limit': [{ ...QUORUM, 'x-delivery-limit': 7 }, [/after 7 redeliveries/]],
    'a quorum queue without a limit': [{ ...QUORUM, 'x-delivery-limit': 2 ** 31 - 1 }, []],
    'a quorum queue with a dead-letter exchange': [{ ...QUORUM, ...limits, 'x-dead-letter-exchange': '' }, []],
    'a plain classic queue': [{}, []],
    'a full queue that refuses messages': [{ 'x-max-length': 5, 'x-overflow': 'reject-publish' }, []],
    'a classic queue with limits': [
      { ...limits, 'x-expires': 90_000, 'x-single-active-consumer': true },
      [/unused for 90000 ms/, /after 60000 ms/, /beyond 5 /, /beyond 70000 /],
      { autoDelete: true },
    ],
    'a stream': [{ 'x-queue-type': 'stream' }, [/is a stream/]],
  };
  for (const [what, [args, expected, flags]] of Object.entries(queues)) {
    it(`${expected.length > 0 ? 'warns' : 'does not warn'} of ${what}`, async (t) => {
      const { options } = await theirQueue(t, args, t.id, flags);
      await t.collect(await t.bus(options), t.id, { group: 'g' });
      expect(t.warnings).toEqual(expected.map((text) => expect.stringMatching(text)));
    });
  }

  it('warns of a quorum queue whose arguments it may not read, and not of limits that the user set', async (t) => {
    const own = { queueType: 'quorum', queueArguments: { 'x-max-length': 5, 'x-delivery-limit': 3 } };
    for (const exclusive of [false, true]) await t.collect(await t.bus(own), `${t.id}/own`, { group: 'g', exclusive });
    expect(t.warnings).toEqual([]);
    const { options } = await theirQueue(t, QUORUM);
    await t.collect(await t.bus({ ...options, url: t.url('tenant'), declare: false }), t.id, { group: 'g' });
    expect(t.warnings).toEqual([expect.stringMatching(/after 20 redeliveries/)]);
  });

  it('does not create a queue that is deleted while it reads the arguments', async (t) => {
    const socket = { withChannel: async (work) => work(await t.raw()) };
    for (const type of ['classic', 'quorum']) expect(await argumentsOfQueue(socket, t.id, type)).toBeUndefined();
    expect(await t.exists(t.id)).toBe(false);
  });
}
