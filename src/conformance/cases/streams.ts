import assert from 'node:assert/strict';
import type { Message } from '../../index.js';
import type { Cases } from '../declare.js';
import { dataOf, range } from '../test-context.js';

export const streams: Cases = (test) => {
  test('streams what was published since it resolved, at the pace of its consumer', async (t) => {
    const stream = await t.bus.stream<number>(t.name('a'), { prefetch: 4 });
    await t.publishAll(t.name('a'), range(30));
    const values = stream.map(({ data }) => data).limit(30);
    assert.deepEqual(await values.toArray(), range(30));
    assert.ok(t.spy(t.bus).mostUnsettled <= 4);
    assert.deepEqual(t.bus.status().subscriptions, []);
  });

  test('acknowledges what its consumer has finished with, and nothing else', {
    needs: ['durableGroups'],
  }, async (t) => {
    const open = () => t.bus.stream<number>(t.name('a'), { group: t.group });
    const first = await open();
    await t.publishAll(t.name('a'), range(6));
    assert.deepEqual(dataOf(await first.limit(2).toArray()), [0, 1]);

    const seen: number[] = [];
    const crash = new Error('crashed');
    await assert.rejects(async () => {
      for await (const { data } of await open()) if (seen.push(data) === 2) throw crash;
    }, crash);
    assert.deepEqual(seen, [2, 3]);
    assert.deepEqual(dataOf(await (await open()).limit(3).toArray()), [3, 4, 5]);
  });

  for (const closed of ['stream', 'bus'] as const) {
    test(`takes the acknowledgements of a window's last batch when the ${closed} closes`, {
      needs: ['durableGroups'],
    }, async (t) => {
      const worker = await t.connectAs('worker');
      const stream = await worker.stream(t.name('a'), { group: t.group, ack: 'manual' });
      const [seen, done]: [Message[], unknown[]] = [[], []];
      const consumed = stream
        .filter((message) => seen.push(message))
        .window({ count: 3 })
        .forEach(async (messages) => {
          await t.roundTrip();
          done.push(...dataOf(messages));
          for (const message of messages) message.ack();
        });
      await t.publishAll(t.name('a'), range(5));
      await t.arrived(seen, 5);
      await { stream, bus: worker }[closed].close();
      await consumed;
      await worker.close();
      await t.publishAll(t.name('a'), ['next']);
      const again = await t.collect(t.name('a'), { group: t.group }, await t.connectAs('worker'));
      assert.deepEqual([done, dataOf(await t.arrived(again, 1))], [range(5), ['next']]);
    });
  }

  test('reports a payload that cannot be decoded, and goes on', { needs: ['headers'] }, async (t) => {
    t.expect('DECODE');
    const stream = await t.bus.stream(t.name('a'));
    await t.bus.publish(t.name('a'), Uint8Array.of(0x7b), { contentType: 'application/json', ...t.inOrder });
    await t.publishAll(t.name('a'), ['good']);
    assert.deepEqual(dataOf(await stream.limit(1).toArray()), ['good']);
    assert.equal(t.errors.length, 1);
  });

  test('ends when the bus closes, and rejects with the reason when aborted', async (t) => {
    const controller = new AbortController();
    const reason = new Error('enough');
    const aborted = (await t.bus.stream(t.name('a'), { signal: controller.signal })).toArray();
    const ended = (await t.bus.stream(t.name('a'))).toArray();
    controller.abort(reason);
    await assert.rejects(aborted, reason);
    await t.bus.close();
    assert.deepEqual(await ended, []);
  });
};
