import assert from 'node:assert/strict';
import { type Cases, dataOf, range } from '../scene.js';

export const streams: Cases = (test) => {
  test('streams what was published since it resolved, at the pace of its consumer', async (s) => {
    const stream = await s.bus.stream<number>(s.name('a'), { prefetch: 4 });
    await s.publishAll(s.name('a'), range(30));
    const values = stream.map(({ data }) => data).limit(30);
    assert.deepEqual(await values.toArray(), range(30));
    assert.ok(s.tap(s.bus).mostUnsettled <= 4);
    assert.deepEqual(s.bus.status().subscriptions, []);
  });

  test('acknowledges what its consumer has finished with, and nothing else', async (s) => {
    if (await s.lacks('durableGroups')) return;
    const open = () => s.bus.stream<number>(s.name('a'), { group: s.group });
    const first = await open();
    await s.publishAll(s.name('a'), range(6));
    assert.deepEqual(dataOf(await first.limit(2).toArray()), [0, 1]);

    const seen: number[] = [];
    const crash = new Error('crashed');
    await assert.rejects(async () => {
      for await (const { data } of await open()) if (seen.push(data) === 2) throw crash;
    }, crash);
    assert.deepEqual(seen, [2, 3]);
    assert.deepEqual(dataOf(await (await open()).limit(3).toArray()), [3, 4, 5]);
  });

  test('reports a payload that cannot be decoded, and goes on', async (s) => {
    if (await s.lacks('headers')) return;
    s.expect('DECODE');
    const stream = await s.bus.stream(s.name('a'));
    await s.bus.publish(s.name('a'), Uint8Array.of(0x7b), { contentType: 'application/json', ...s.inOrder });
    await s.publishAll(s.name('a'), ['good']);
    assert.deepEqual(dataOf(await stream.limit(1).toArray()), ['good']);
    assert.equal(s.errors.length, 1);
  });

  test('ends when the bus closes, and rejects with the reason when aborted', async (s) => {
    const controller = new AbortController();
    const reason = new Error('enough');
    const aborted = (await s.bus.stream(s.name('a'), { signal: controller.signal })).toArray();
    const ended = (await s.bus.stream(s.name('a'))).toArray();
    controller.abort(reason);
    await assert.rejects(aborted, reason);
    await s.bus.close();
    assert.deepEqual(await ended, []);
  });
};
