import { amqp1 } from 'patchbus/amqp1';
import { expect } from 'vitest';
import { arrived, dataOf, fails, range } from '../fixture.js';

export function addresses(test) {
  const createQueue = (t, name) =>
    t.manage('broker', 'createQueue', JSON.stringify({ name, address: name, 'routing-type': 'ANYCAST' }));
  const kindsOf = async (t, address) =>
    /routingTypes=\{(.*?)\}/.exec(await t.manage('broker', 'getAddressInfo', address))[1];

  test('refuses to publish to a queue that "queues" leaves out, and leaves it a queue', async (t) => {
    const bus = await t.bus();
    await createQueue(t, t.id);
    const refused = (options) => fails(bus.publish(t.id, 1, options), 'REJECTED', /name it in the option "queues"/);
    await Promise.all([refused(), refused({ delivery: 'at-most-once' })]);
    await refused();
    await fails(bus.request(t.id), 'REJECTED');
    expect(await kindsOf(t, t.id)).toBe('ANYCAST');
  });

  test('refuses a topic that "queues" names, and leaves it a topic', async (t) => {
    await t.receiveRaw({ address: t.id, capabilities: ['topic'] });
    const bus = await t.bus({ queues: [t.id] });
    for (const use of [() => bus.publish(t.id, 1), () => t.collect(bus, t.id)]) {
      await fails(use(), 'REJECTED', /take it out of the option "queues"/);
    }
    expect(await kindsOf(t, t.id)).toBe('MULTICAST');
  });

  test('keeps the order across new channels and past a refused one', async (t) => {
    const bus = await t.bus();
    await createQueue(t, `${t.id}.queue`);
    const received = await t.collect(await t.bus(), `${t.id}/topic/+`);
    const publish = (n) => bus.publish(`${t.id}/topic/${n % 2 === 0 ? 'known' : n}`, n);
    await publish(0);
    await Promise.all([fails(bus.publish(`${t.id}/queue`, 0), 'REJECTED'), ...range(40).slice(1).map(publish)]);
    expect(dataOf(await arrived(received, 40))).toEqual(range(40));
  });

  test("leaves no queue on a topic, and does not make the broker delete the topic's address", async (t) => {
    const address = `${t.id}.topic`;
    await t.sendRaw(address, { body: 'creates the address' });
    await (await t.bus()).publish(address, 1);
    // An address that was deleted and created again would count from zero.
    expect(await t.manage(`address.${address}`, 'getUnRoutedMessageCount')).toBe(2);
    expect(await t.manage(`address.${address}`, 'getQueueNames')).toEqual([]);
  });

  test('checks for a user who may only send, on one session', async (t) => {
    const [topic, queue] = [`sendonly.${t.id}.topic`, `sendonly.${t.id}.queue`];
    await t.manage('broker', 'createAddress', topic, 'MULTICAST');
    await Promise.all([createQueue(t, queue), createQueue(t, `${queue}2`)]);
    const bus = await t.bus({ url: t.broker.url.replace('app:', 'sender:'), queues: [queue] });
    await Promise.all([bus.publish(topic, 1), bus.publish(queue, 1)]);
    await fails(bus.publish(`${queue}2`, 1), 'REJECTED', /"queues"/);
    expect(await t.manage(`queue.${queue}`, 'countMessages')).toBe(1);
  });

  test('has a scope for each way of naming the queues', (t) => {
    const scopeOf = (queues) => amqp1({ url: t.broker.url, queues }).scope;
    expect([scopeOf([]), scopeOf(['a', 'b'])]).toEqual([undefined, scopeOf({ b: 'b', a: 'a' })]);
    expect(scopeOf({ a: 'ONE' })).not.toBe(scopeOf({ a: 'TWO' }));
  });
}
