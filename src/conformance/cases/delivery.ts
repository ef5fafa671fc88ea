import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { deferred } from '../../core/adapter/index.js';
import { ascending, type Cases, dataOf, range } from '../scene.js';

export const delivery: Cases = (test) => {
  test('gives every subscription its own copy of each later publish, and none of the earlier', async (s) => {
    const other = await s.connect();
    await other.publish(s.name('a'), 'before', s.inOrder);
    const received = await Promise.all([s.bus, s.bus, other].map((bus) => s.collect(s.name('a'), {}, bus)));
    await s.publishAll(s.name('a'), [1, 2], other);
    for (const messages of received) assert.deepEqual(dataOf(await s.arrived(messages, 2)), [1, 2]);
  });

  test("gives wildcards a channel's first messages when several publishers begin at once", async (s) => {
    const buses = await Promise.all(range(3).map(() => s.connect()));
    const received = await Promise.all(buses.map((bus) => s.collect(s.name('*'), {}, bus)));
    await Promise.all(buses.map((bus, index) => bus.publish(s.name('a'), index)));
    for (const messages of received) assert.deepEqual(ascending(dataOf(await s.arrived(messages, 3))), range(3));
  });

  test('keeps the order of a burst, one message at a time', async (s) => {
    const received: unknown[] = [];
    let running = 0;
    let mostRunning = 0;
    await s.bus.subscribe<number>(s.name('a'), async ({ data }) => {
      mostRunning = Math.max(mostRunning, ++running);
      if (data % 100 === 0) await sleep(2);
      received.push(data);
      running--;
    });
    await s.publishAll(s.name('a'), range(1500));
    assert.deepEqual(await s.arrived(received, 1500), range(1500));
    assert.equal(mostRunning, 1);
  });

  test('handles as many at once as concurrency allows', async (s) => {
    const release = deferred();
    const started: unknown[] = [];
    const handler = ({ data }: { data: unknown }): Promise<void> => {
      started.push(data);
      return release.promise;
    };
    await s.bus.subscribe(s.name('a'), handler, { concurrency: 3 });
    await Promise.all(range(5).map((value) => s.bus.publish(s.name('a'), value)));
    await s.until('all five are in memory', () => s.tap(s.bus).delivered === 5);
    assert.equal((await s.arrived(started, 3)).length, 3);
    release.resolve();
    await s.arrived(started, 5);
  });

  test('keeps the messages of one key in order while other keys run beside them', async (s) => {
    if (await s.lacks('headers')) return;
    const finished: [string | undefined, number][] = [];
    const others = (): number => finished.filter(([key]) => key !== 'k0').length;
    await s.bus.subscribe<number>(
      s.name('a'),
      async ({ key, data }) => {
        if (data === 0) await s.until('the other keys have finished', () => others() === 20);
        await sleep(data % 4);
        finished.push([key, data]);
      },
      { concurrency: 4 },
    );
    await Promise.all(range(30).map((value) => s.bus.publish(s.name('a'), value, { key: `k${value % 3}` })));
    await s.arrived(finished, 30);
    for (const rest of range(3)) {
      assert.deepEqual(
        finished.filter(([key]) => key === `k${rest}`).map(([, value]) => value),
        range(30).filter((value) => value % 3 === rest),
      );
    }
  });

  for (const mode of [undefined, 'at-most-once'] as const) {
    test(`holds at most prefetch messages for a slow handler, and loses none (${mode ?? 'by default'})`, async (s) => {
      const release = deferred();
      const received: unknown[] = [];
      const slow = await s.connect();
      const handler = ({ data }: { data: unknown }): Promise<void> => {
        received.push(data);
        return release.promise;
      };
      await slow.subscribe(s.name('a'), handler, { prefetch: 5, delivery: mode });
      await s.publishAll(s.name('a'), range(60));
      await s.arrived(received, 1);
      await s.roundTrip();
      assert.ok(s.tap(slow).delivered <= 5, `${s.tap(slow).delivered} messages are in memory`);
      release.resolve();
      assert.deepEqual(await s.arrived(received, 60), range(60));
      assert.ok(s.tap(slow).mostUnsettled <= 5);
    });
  }

  test('lets a full subscription hold up no other', async (s) => {
    const release = deferred();
    await s.bus.subscribe(s.name('a'), () => release.promise, { prefetch: 2 });
    const received = await s.collect(s.name('a'), { prefetch: 2 });
    await s.publishAll(s.name('a'), range(50));
    assert.deepEqual(dataOf(await s.arrived(received, 50)), range(50));
    release.resolve();
  });

  test("delivers an 'at-most-once' publish", async (s) => {
    const received = await s.collect(s.name('a'));
    await Promise.all(range(20).map((n) => s.bus.publish(s.name('a'), n, { ...s.inOrder, delivery: 'at-most-once' })));
    assert.deepEqual(dataOf(await s.arrived(received, 20)), range(20));
  });

  test('stops a subscription that is closed or aborted, and leaves its twin running', async (s) => {
    const controller = new AbortController();
    const stopped: unknown[] = [];
    const [closed, aborted, twin] = await Promise.all([
      s.bus.subscribe(s.name('a'), ({ data }) => stopped.push(data)),
      s.bus.subscribe(s.name('a'), ({ data }) => stopped.push(data), { signal: controller.signal }),
      s.collect(s.name('a')),
    ]);
    controller.abort();
    await Promise.all([closed.close(), closed.close(), aborted.closed]);
    await s.bus.publish(s.name('a'), 1);
    await s.arrived(twin, 1);
    assert.deepEqual(stopped, []);
    assert.equal(s.bus.status().subscriptions.length, 1);
  });

  test('gives a later subscriber the retained message, until an empty one clears it', async (s) => {
    if (await s.lacks('retain')) return;
    for (const value of ['old', 'new']) await s.bus.publish(s.name('a'), value, { retain: true });
    const received = await s.collect(s.name('+'));
    assert.deepEqual(dataOf(await s.arrived(received, 1)), ['new']);
    await s.bus.publish(s.name('a'), '', { retain: true });
    await s.arrived(received, 2);
    const later = await s.collect(s.name('+'));
    await s.bus.publish(s.name('a'), 'live');
    assert.deepEqual(dataOf(await s.arrived(later, 1)), ['live']);
  });

  test('drops a message that outlives its ttl', async (s) => {
    if (await s.lacks('ttl', 'durableGroups')) return;
    await s.bus.declare(s.name('a'), { group: s.group });
    await s.bus.publish(s.name('a'), 'expires', { ttl: 500 });
    await s.bus.publish(s.name('a'), 'lasts', { ttl: 600_000 });
    // Time passing is the condition here, and MQTT counts it in whole seconds.
    await sleep(2100);
    const received = await s.collect(s.name('a'), { group: s.group });
    assert.deepEqual(dataOf(await s.arrived(received, 1)), ['lasts']);
  });

  test("replays the log from 'earliest', to a subscription and to a new group", async (s) => {
    if (await s.lacks('replay')) return;
    await s.publishAll(s.name('a'), [1, 2]);
    const received = await Promise.all([
      s.collect(s.name('+'), { from: 'earliest' }),
      s.collect(s.name('a'), { from: 'earliest', group: s.group }),
    ]);
    await s.publishAll(s.name('a'), [3]);
    for (const messages of received) assert.deepEqual(dataOf(await s.arrived(messages, 3)), [1, 2, 3]);
  });
};
