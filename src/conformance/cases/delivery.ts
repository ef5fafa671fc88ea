import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { deferred } from '../../core/adapter/index.js';
import type { Cases } from '../declare.js';
import { ascending, dataOf, range } from '../test-context.js';

export const delivery: Cases = (test) => {
  test('gives every subscription its own copy of each later publish, and none of the earlier', async (t) => {
    const other = await t.connect();
    await other.publish(t.name('a'), 'before', t.inOrder);
    const received = await Promise.all([t.bus, t.bus, other].map((bus) => t.collect(t.name('a'), {}, bus)));
    await t.publishAll(t.name('a'), [1, 2], other);
    for (const messages of received) assert.deepEqual(dataOf(await t.arrived(messages, 2)), [1, 2]);
  });

  test("gives wildcards a channel's first messages when several publishers begin at once", async (t) => {
    const buses = await Promise.all(range(3).map(() => t.connect()));
    const received = await Promise.all(buses.map((bus) => t.collect(t.name('*'), {}, bus)));
    await Promise.all(buses.map((bus, index) => bus.publish(t.name('a'), index)));
    for (const messages of received) assert.deepEqual(ascending(dataOf(await t.arrived(messages, 3))), range(3));
  });

  test('keeps the order of a burst, one message at a time', async (t) => {
    const received: unknown[] = [];
    let running = 0;
    let mostRunning = 0;
    await t.bus.subscribe<number>(t.name('a'), async ({ data }) => {
      mostRunning = Math.max(mostRunning, ++running);
      if (data % 100 === 0) await sleep(2);
      received.push(data);
      running--;
    });
    await t.publishAll(t.name('a'), range(1500));
    assert.deepEqual(await t.arrived(received, 1500), range(1500));
    assert.equal(mostRunning, 1);
  });

  test('handles as many at once as concurrency allows', async (t) => {
    const release = deferred();
    const started: unknown[] = [];
    const handler = ({ data }: { data: unknown }): Promise<void> => {
      started.push(data);
      return release.promise;
    };
    await t.bus.subscribe(t.name('a'), handler, { concurrency: 3 });
    await Promise.all(range(5).map((value) => t.bus.publish(t.name('a'), value)));
    await t.until('all five are in memory', () => t.spy(t.bus).delivered === 5);
    assert.equal((await t.arrived(started, 3)).length, 3);
    release.resolve();
    await t.arrived(started, 5);
  });

  test('keeps the messages of one key in order while other keys run beside them', { needs: ['headers'] }, async (t) => {
    const finished: [string | undefined, number][] = [];
    const others = (): number => finished.filter(([key]) => key !== 'k0').length;
    await t.bus.subscribe<number>(
      t.name('a'),
      async ({ key, data }) => {
        if (data === 0) await t.until('the other keys have finished', () => others() === 20);
        await sleep(data % 4);
        finished.push([key, data]);
      },
      { concurrency: 4 },
    );
    await Promise.all(range(30).map((value) => t.bus.publish(t.name('a'), value, { key: `k${value % 3}` })));
    await t.arrived(finished, 30);
    for (const rest of range(3)) {
      assert.deepEqual(
        finished.filter(([key]) => key === `k${rest}`).map(([, value]) => value),
        range(30).filter((value) => value % 3 === rest),
      );
    }
  });

  for (const mode of [undefined, 'at-most-once'] as const) {
    test(`holds at most prefetch messages for a slow handler, and loses none (${mode ?? 'by default'})`, async (t) => {
      const release = deferred();
      const received: unknown[] = [];
      const slow = await t.connect();
      const handler = ({ data }: { data: unknown }): Promise<void> => {
        received.push(data);
        return release.promise;
      };
      await slow.subscribe(t.name('a'), handler, { prefetch: 5, delivery: mode });
      await t.publishAll(t.name('a'), range(60));
      await t.arrived(received, 1);
      await t.roundTrip();
      assert.ok(t.spy(slow).delivered <= 5, `${t.spy(slow).delivered} messages are in memory`);
      release.resolve();
      assert.deepEqual(await t.arrived(received, 60), range(60));
      assert.ok(t.spy(slow).mostUnsettled <= 5);
    });
  }

  test('lets a full subscription hold up no other', async (t) => {
    const release = deferred();
    await t.bus.subscribe(t.name('a'), () => release.promise, { prefetch: 2 });
    const received = await t.collect(t.name('a'), { prefetch: 2 });
    await t.publishAll(t.name('a'), range(50));
    assert.deepEqual(dataOf(await t.arrived(received, 50)), range(50));
    release.resolve();
  });

  test("delivers an 'at-most-once' publish", async (t) => {
    const received = await t.collect(t.name('a'));
    await Promise.all(range(20).map((n) => t.bus.publish(t.name('a'), n, { ...t.inOrder, delivery: 'at-most-once' })));
    assert.deepEqual(dataOf(await t.arrived(received, 20)), range(20));
  });

  test('stops a subscription that is closed or aborted, and leaves an identical one running', async (t) => {
    const controller = new AbortController();
    const stopped: unknown[] = [];
    const [closed, aborted, identical] = await Promise.all([
      t.bus.subscribe(t.name('a'), ({ data }) => stopped.push(data)),
      t.bus.subscribe(t.name('a'), ({ data }) => stopped.push(data), { signal: controller.signal }),
      t.collect(t.name('a')),
    ]);
    controller.abort();
    await Promise.all([closed.close(), closed.close(), aborted.closed]);
    await t.bus.publish(t.name('a'), 1);
    await t.arrived(identical, 1);
    assert.deepEqual(stopped, []);
    assert.equal(t.bus.status().subscriptions.length, 1);
  });

  test('gives a later subscriber the retained message, until an empty one clears it', {
    needs: ['retain'],
  }, async (t) => {
    for (const value of ['old', 'new']) await t.bus.publish(t.name('a'), value, { retain: true });
    const received = await t.collect(t.name('+'));
    assert.deepEqual(dataOf(await t.arrived(received, 1)), ['new']);
    await t.bus.publish(t.name('a'), '', { retain: true });
    await t.arrived(received, 2);
    const later = await t.collect(t.name('+'));
    await t.bus.publish(t.name('a'), 'live');
    assert.deepEqual(dataOf(await t.arrived(later, 1)), ['live']);
  });

  test('drops a message that outlives its ttl', { needs: ['ttl', 'durableGroups'] }, async (t) => {
    await t.bus.declare(t.name('a'), { group: t.group });
    await t.bus.publish(t.name('a'), 'expires', { ttl: 500 });
    await t.bus.publish(t.name('a'), 'lasts', { ttl: 600_000 });
    // Time passing is the condition here, and MQTT counts it in whole seconds.
    await sleep(2100);
    const received = await t.collect(t.name('a'), { group: t.group });
    assert.deepEqual(dataOf(await t.arrived(received, 1)), ['lasts']);
  });

  test("replays the log from 'earliest', to a subscription and to a new group", { needs: ['replay'] }, async (t) => {
    await t.publishAll(t.name('a'), [1, 2]);
    const received = await Promise.all([
      t.collect(t.name('+'), { from: 'earliest' }),
      t.collect(t.name('a'), { from: 'earliest', group: t.group }),
    ]);
    await t.publishAll(t.name('a'), [3]);
    for (const messages of received) assert.deepEqual(dataOf(await t.arrived(messages, 3)), [1, 2, 3]);
  });
};
