import assert from 'node:assert/strict';
import type { DedupeStore, Message } from '../../index.js';
import type { Cases } from '../declare.js';
import { ascending, dataOf, fails, range } from '../test-context.js';

/** As a database would be: shared, and never answering in the same tick. */
function sharedStore(): DedupeStore {
  const [done, claimed] = [new Set<string>(), new Set<string>()];
  return {
    has: async (id) => done.has(id),
    add: async (id) => done.add(id),
    claim: async (id) => !claimed.has(id) && Boolean(claimed.add(id)),
    release: async (id) => claimed.delete(id),
  };
}

export const skipping: Cases = (test) => {
  test('refuses the headers for which a subscription or a relay would skip a message', {
    needs: ['headers'],
  }, async (t) => {
    for (const name of ['patchbus-private', 'patchbus-via']) {
      const error = await fails(t.bus.publish(t.name('a'), 1, { headers: { [name]: 'x' } }), 'INVALID_OPTION');
      assert.ok(error.message.includes(name));
    }
  });

  test('drops a repeated id, but counts an id as seen only once its handler has succeeded', {
    needs: ['headers'],
  }, async (t) => {
    t.expect('REJECTED');
    const handled: unknown[] = [];
    const handler = ({ data }: Message): void => {
      if (data === 'fails') throw new Error('not this time');
      handled.push(data);
    };
    await t.bus.subscribe(t.name('a'), handler, { dedupe: true, retry: false });
    for (const data of ['fails', 'first', 'repeat']) await t.bus.publish(t.name('a'), data, { id: 'x', ...t.inOrder });
    await t.bus.publish(t.name('a'), 'other', { id: 'y', ...t.inOrder });
    assert.deepEqual(await t.arrived(handled, 2), ['first', 'other']);
  });

  test("holds back a repeat while a 'manual' message is unsettled, and lets later ones pass", {
    needs: ['headers'],
  }, async (t) => {
    t.expect('REJECTED');
    const held = await t.collect(t.name('a'), { dedupe: true, ack: 'manual' });
    for (const id of ['x', 'x', 'y', 'y', 'z']) await t.bus.publish(t.name('a'), id, { id, ...t.inOrder });
    const [x, y] = await t.arrived(held, 3);
    assert.deepEqual(dataOf(held), ['x', 'y', 'z']);
    x?.ack();
    y?.nack({ requeue: false });
    await t.until('the repeat of x is skipped', () => t.bus.status().counters.skipped === 1);
    assert.deepEqual(dataOf(await t.arrived(held, 4)), ['x', 'y', 'z', 'y']);
  });

  test('lets only one of two workers run an id that their store has them claim', { needs: ['headers'] }, async (t) => {
    const [workers, store] = [[t.bus, await t.connect()], sharedStore()];
    const runs: unknown[] = [];
    const handler = async ({ data }: Message): Promise<void> => {
      runs.push(data);
      await t.until('every job has started', () => runs.length >= 10);
    };
    for (const worker of workers) await worker.subscribe(t.name('a'), handler, { dedupe: { store }, concurrency: 10 });
    for (const job of range(10)) await t.bus.publish(t.name('a'), job, { id: `job-${job}` });
    const skipped = (): number => workers.reduce((sum, worker) => sum + worker.status().counters.skipped, 0);
    await t.until('the other copies are skipped', () => skipped() === 10);
    assert.deepEqual(ascending(runs), range(10));
  });
};
