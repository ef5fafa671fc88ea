import { deferred } from 'patchbus/adapter';
import { expect } from 'vitest';
import { arrived, dataOf, range } from '../fixture.js';

const EXCLUSIVE = { group: 'g', exclusive: true };

export function exclusive(it) {
  for (const queueType of ['classic', 'quorum']) {
    for (const declaredFirst of [false, true]) {
      const where = `a ${queueType} queue ${declaredFirst ? 'that was declared first' : 'that it created'}`;
      const prepare = async (t) => {
        const bus = await t.bus({ queueType });
        if (declaredFirst) await bus.declare(t.id, { group: 'g' });
        return { bus, publish: (values) => Promise.all(values.map((value) => bus.publish(t.id, value))) };
      };

      it(`hands over, with what was unfinished, when the active member of ${where} dies`, async (t) => {
        const { bus, publish } = await prepare(t);
        const proxy = await t.proxy();
        const held = await t.collect(await t.bus({ url: proxy.url, queueType }), t.id, { ...EXCLUSIVE, ack: 'manual' });
        const standby = await t.collect(bus, t.id, EXCLUSIVE);
        await publish(range(10));
        await arrived(held, 10);
        expect(standby).toEqual([]);
        expect(await t.exists(`patchbus.turn:patchbus.group:g:${t.id}`)).toBe(declaredFirst);
        proxy.refuse();
        proxy.cut();
        expect(dataOf(await arrived(standby, 10))).toEqual(range(10));
        await t.reported('CONNECTION');
      });

      it(`starts no other member of ${where} while the leaving one is at work`, async (t) => {
        const { bus, publish } = await prepare(t);
        const [started, release] = [deferred(), deferred()];
        const handler = () => started.resolve() ?? release.promise;
        const leaver = await (await t.bus({ queueType })).subscribe(t.id, handler, { ...EXCLUSIVE, prefetch: 3 });
        const standby = await t.collect(bus, t.id, EXCLUSIVE);
        await publish(range(10));
        await started.promise;
        const closed = leaver.close({ timeout: 60_000 });
        await publish([10]);
        await (await bus.subscribe(`${t.id}/round-trip`, () => {})).close();
        expect(standby).toEqual([]);
        release.resolve();
        await closed;
        expect(dataOf(await arrived(standby, 10))).toEqual(range(11).slice(1));
      });
    }

    it(`gives the first exclusive member what a declared ${queueType} queue has kept`, async (t) => {
      const bus = await t.bus({ queueType });
      await bus.declare(t.id, { group: 'g' });
      await bus.publish(t.id, 'kept');
      expect(dataOf(await arrived(await t.collect(bus, t.id, EXCLUSIVE), 1))).toEqual(['kept']);
    });
  }

  it('makes the queue one with a single active consumer, which declare() leaves as it is', async (t) => {
    const bus = await t.bus();
    await t.collect(bus, t.id, EXCLUSIVE);
    await bus.declare(t.id, { group: 'g' });
    const args = { 'x-single-active-consumer': true };
    const queue = await (await t.raw()).assertQueue(`patchbus.group:g:${t.id}`, { arguments: args });
    expect(queue.consumerCount).toBe(1);
  });

  it('tells a member that expects to share when the queue keeps only one active', async (t) => {
    const bus = await t.bus();
    await (await bus.subscribe(t.id, () => {}, EXCLUSIVE)).close();
    const received = await t.collect(bus, t.id, { group: 'g' });
    await t.reported('INVALID_OPTION', /x-single-active-consumer/);
    await bus.publish(t.id, 1);
    await arrived(received, 1);
  });

  it('takes the lock again when the token queue is deleted', async (t) => {
    const bus = await t.bus();
    await bus.declare(t.id, { group: 'g' });
    const received = await t.collect(bus, t.id, EXCLUSIVE);
    await (await t.raw()).deleteQueue(`patchbus.turn:patchbus.group:g:${t.id}`);
    await t.reported('CONNECTION', /token queue/);
    await bus.publish(t.id, 1);
    await arrived(received, 1);
  });
}
