import assert from 'node:assert/strict';
import type { Message } from '../../index.js';
import type { Cases } from '../declare.js';
import { dataOf, range } from '../test-context.js';

export const acknowledgement: Cases = (test) => {
  test('acknowledges only after the handler, so that a lost connection brings the message back', {
    needs: ['groups', 'confirms'],
  }, async (t) => {
    const worker = await t.connect();
    const received: Message[] = [];
    const handler = async (message: Message): Promise<void> => {
      if (received.push(message) === 1) await t.until('the first attempt is aborted', () => message.signal.aborted);
    };
    await worker.subscribe(t.name('a'), handler, { group: t.group });
    await t.publishAll(t.name('a'), [1, 2]);
    await t.arrived(received, 1);
    t.cut(worker);
    await t.reconnect(worker);
    assert.deepEqual(dataOf(await t.arrived(received, 3)), [1, 1, 2]);
  });

  test('does not let finished messages acknowledge an unfinished one before them', {
    needs: ['durableGroups'],
  }, async (t) => {
    const first = await t.connectAs('worker');
    const held = await t.collect(t.name('a'), { group: t.group, ack: 'manual' }, first);
    await t.publishAll(t.name('a'), range(4));
    for (const message of await t.arrived(held, 4)) if (message.data !== 1) message.ack();
    await first.close();

    const again = await t.collect(t.name('a'), { group: t.group }, await t.connectAs('worker'));
    await t.publishAll(t.name('a'), ['end']);
    await t.until('the end has arrived', () => dataOf(again).includes('end'));
    assert.equal(again[0]?.data, 1);
  });

  test('does not deliver again what was handled before a close', { needs: ['durableGroups'] }, async (t) => {
    const first = await t.connectAs('worker');
    const handled = await t.collect(t.name('a'), { group: t.group }, first);
    await t.publishAll(t.name('a'), range(30));
    await t.arrived(handled, 30);
    await first.close();
    await t.publishAll(t.name('a'), ['next']);
    const again = await t.collect(t.name('a'), { group: t.group }, await t.connectAs('worker'));
    assert.deepEqual(dataOf(await t.arrived(again, 1)), ['next']);
  });

  test("counts a 'manual' message against prefetch until it is settled, and only the first settlement", async (t) => {
    const worker = await t.connect();
    const held = await t.collect(t.name('a'), { ack: 'manual', prefetch: 1, retry: { delay: 0 } }, worker);
    await t.publishAll(t.name('a'), [1, 2, 3]);
    const [{ ack, nack }] = (await t.arrived(held, 1)) as [Message];
    await t.roundTrip();
    assert.equal(held.length, 1);
    ack();
    ack();
    nack();
    await t.arrived(held, 2);
    await t.roundTrip();
    assert.deepEqual(dataOf(held), [1, 2]);
  });

  test('delivers a message again after nack, as a later attempt', async (t) => {
    const attempts: number[] = [];
    const handler = ({ attempt, ack, nack }: Message): void => (attempts.push(attempt) < 3 ? nack() : ack());
    await t.bus.subscribe(t.name('a'), handler, { ack: 'manual', retry: { delay: 1 } });
    await t.bus.publish(t.name('a'), 1);
    const [first, ...later] = await t.arrived(attempts, 3);
    assert.ok(first === 1 && later.every((attempt) => attempt > 1), `attempts: ${attempts}`);
  });

  test('ignores an acknowledgement that comes after its connection has gone', {
    needs: ['groups', 'confirms'],
  }, async (t) => {
    const worker = await t.connect();
    const held = await t.collect(t.name('a'), { group: t.group, ack: 'manual' }, worker);
    await t.publishAll(t.name('a'), [1]);
    await t.arrived(held, 1);
    for (const count of [2, 3]) {
      t.cut(worker);
      await t.reconnect(worker);
      await t.arrived(held, count);
      held[count - 2]?.ack();
    }
    assert.deepEqual(dataOf(held), [1, 1, 1]);
    held[2]?.ack();
  });
};
