import assert from 'node:assert/strict';
import type { Message } from '../../index.js';
import { type Cases, dataOf, range } from '../scene.js';

export const acknowledgement: Cases = (test) => {
  test('acknowledges only after the handler, so that a lost connection brings the message back', async (s) => {
    if (await s.lacks('groups', 'confirms')) return;
    const worker = await s.connect();
    const received: Message[] = [];
    const handler = async (message: Message): Promise<void> => {
      if (received.push(message) === 1) await s.until('the first attempt is called off', () => message.signal.aborted);
    };
    await worker.subscribe(s.name('a'), handler, { group: s.group });
    await s.publishAll(s.name('a'), [1, 2]);
    await s.arrived(received, 1);
    s.cut(worker);
    await s.mend(worker);
    assert.deepEqual(dataOf(await s.arrived(received, 3)), [1, 1, 2]);
  });

  test('does not let finished messages acknowledge an unfinished one before them', async (s) => {
    if (await s.lacks('durableGroups')) return;
    const first = await s.connectAs('worker');
    const held = await s.collect(s.name('a'), { group: s.group, ack: 'manual' }, first);
    await s.publishAll(s.name('a'), range(4));
    for (const message of await s.arrived(held, 4)) if (message.data !== 1) message.ack();
    await first.close();

    const again = await s.collect(s.name('a'), { group: s.group }, await s.connectAs('worker'));
    await s.publishAll(s.name('a'), ['end']);
    await s.until('the end has arrived', () => dataOf(again).includes('end'));
    assert.equal(again[0]?.data, 1);
  });

  test('does not deliver again what was handled before a close', async (s) => {
    if (await s.lacks('durableGroups')) return;
    const first = await s.connectAs('worker');
    const handled = await s.collect(s.name('a'), { group: s.group }, first);
    await s.publishAll(s.name('a'), range(30));
    await s.arrived(handled, 30);
    await first.close();
    await s.publishAll(s.name('a'), ['next']);
    const again = await s.collect(s.name('a'), { group: s.group }, await s.connectAs('worker'));
    assert.deepEqual(dataOf(await s.arrived(again, 1)), ['next']);
  });

  test("counts a 'manual' message against prefetch until it is settled, and only the first settlement", async (s) => {
    const worker = await s.connect();
    const held = await s.collect(s.name('a'), { ack: 'manual', prefetch: 1, retry: { delay: 0 } }, worker);
    await s.publishAll(s.name('a'), [1, 2, 3]);
    const [{ ack, nack }] = (await s.arrived(held, 1)) as [Message];
    await s.roundTrip();
    assert.equal(held.length, 1);
    ack();
    ack();
    nack();
    await s.arrived(held, 2);
    await s.roundTrip();
    assert.deepEqual(dataOf(held), [1, 2]);
  });

  test('delivers a message again after nack, as a later attempt', async (s) => {
    const attempts: number[] = [];
    const handler = ({ attempt, ack, nack }: Message): void => (attempts.push(attempt) < 3 ? nack() : ack());
    await s.bus.subscribe(s.name('a'), handler, { ack: 'manual', retry: { delay: 1 } });
    await s.bus.publish(s.name('a'), 1);
    const [first, ...later] = await s.arrived(attempts, 3);
    assert.ok(first === 1 && later.every((attempt) => attempt > 1), `attempts: ${attempts}`);
  });

  test('ignores an acknowledgement that comes after its connection has gone', async (s) => {
    if (await s.lacks('groups', 'confirms')) return;
    const worker = await s.connect();
    const held = await s.collect(s.name('a'), { group: s.group, ack: 'manual' }, worker);
    await s.publishAll(s.name('a'), [1]);
    await s.arrived(held, 1);
    for (const count of [2, 3]) {
      s.cut(worker);
      await s.mend(worker);
      await s.arrived(held, count);
      held[count - 2]?.ack();
    }
    assert.deepEqual(dataOf(held), [1, 1, 1]);
    held[2]?.ack();
  });

  test('drops a repeated id, but counts an id as seen only once its handler has succeeded', async (s) => {
    if (await s.lacks('headers')) return;
    s.expect('REJECTED');
    const handled: unknown[] = [];
    const handler = ({ data }: Message): void => {
      if (data === 'fails') throw new Error('not this time');
      handled.push(data);
    };
    await s.bus.subscribe(s.name('a'), handler, { dedupe: true, retry: false });
    for (const data of ['fails', 'first', 'repeat']) await s.bus.publish(s.name('a'), data, { id: 'x', ...s.inOrder });
    await s.bus.publish(s.name('a'), 'other', { id: 'y', ...s.inOrder });
    assert.deepEqual(await s.arrived(handled, 2), ['first', 'other']);
  });
};
