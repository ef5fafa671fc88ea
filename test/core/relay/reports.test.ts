import { relay } from 'patchbus';
import { memory } from 'patchbus/memory';
import { expect, it } from 'vitest';
import { collect, dataOf, openBus, range } from '../../support/bus.js';
import { sendPacket } from '../../support/packets.js';

/** A memory broker that passes the adapter's connections through `change`. */
function changed(change) {
  const broker = memory();
  return { ...broker, connect: (context) => broker.connect(context).then((one) => Object.assign(one, change(one))) };
}

/** A broker whose deliveries have these fields, as those of another protocol would. */
const delivering = (fields) =>
  changed((connection) => {
    const consume = connection.consume.bind(connection);
    const deliverTo = (receiver) => (one) => receiver.deliver({ ...one, packet: { ...one.packet, ...fields } });
    return { consume: (spec, receiver) => consume(spec, { ...receiver, deliver: deliverTo(receiver) }) };
  });

it('says once that its loop guard skips messages, and counts them all', async () => {
  const bus = await openBus();
  const running = await relay(bus, bus, ['x']);
  for (const n of range(5)) await bus.publish('x', n);
  await expect.poll(() => running.status().routes).toMatchObject([{ carried: 0, skipped: 5 }]);
  await bus.close();
  expect(bus.warnings).toEqual([expect.stringMatching(/"x" to prevent a loop.*"sourceName"/)]);
});

it('tells two brokers with one URL apart by their scope', async () => {
  const [a, b] = await Promise.all(['a', 'b'].map((scope) => openBus({ ...memory(), url: 'memory://same', scope })));
  const received = await collect(b, 'x');
  await relay(a, b, ['x']);
  await a.publish('x', 1);
  await expect.poll(() => dataOf(received)).toEqual([1]);
});

it('carries a channel with a * inside a level', async () => {
  const [a, b] = [await openBus(), await openBus()];
  const received = await collect(b, 'y/heat_*C');
  await relay(a, b, [{ channels: 'x/+', to: 'y/+' }]);
  await a.publish('x/heat_*C', 21);
  await expect.poll(() => dataOf(received)).toEqual([21]);
});

it('counts a request that nobody takes as skipped', async () => {
  const [a, b] = [await openBus(), await openBus()];
  const running = await relay(a, b, ['x']);
  void a.request('x').catch(() => {});
  await expect.poll(() => running.status().routes).toMatchObject([{ carried: 0, skipped: 1 }]);
  expect(a.warnings).toEqual([expect.stringMatching(/skipped a request. Nobody responds on "x"/)]);
});

it('names the properties that another protocol has no place for, and sends the content encoding as a header', async () => {
  const original = { protocol: 'other', message: {}, untranslated: () => ['priority'] };
  const [a, b] = [await openBus(delivering({ original, contentEncoding: 'gzip' })), await openBus()];
  const [copies, transformed] = [await collect(b, 'x'), await collect(b, 'new')];
  await relay(a, b, ['x', { channels: 'x', to: 'new', transform: () => 'plain' }]);
  await a.publish('x', 1);
  await expect
    .poll(() => [...copies, ...transformed].map(({ headers }) => headers))
    .toEqual([{ 'content-encoding': 'gzip' }, {}]);
  expect([a.status().counters.altered, a.warnings]).toEqual([2, [expect.stringMatching(/no place .* "x": priority/)]]);
});

it('names what a target without headers loses, and says nothing of a plain message', async () => {
  const plain = changed(({ capabilities }) => ({ capabilities: { ...capabilities, headers: false, requests: false } }));
  const [a, b] = [await openBus(), await openBus(plain)];
  const received = await collect(b, 'x');
  await relay(a, b, ['x']);
  await a.publish('x', 0);
  await sendPacket(a, 'x', { key: 'k', headers: { h: 'v' }, replyTo: 'r' });
  await expect.poll(() => received).toHaveLength(2);
  expect([a.status().counters.altered, a.warnings]).toEqual([
    1,
    [expect.stringMatching(/reply address, key, headers/)],
  ]);
});
