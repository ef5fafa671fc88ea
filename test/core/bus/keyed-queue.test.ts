import fc from 'fast-check';
import { expect, it } from 'vitest';
import { KeyedQueue } from '../../../src/core/bus/subscribe/keyed-queue.js';

it('after a partial clear, runs each kept item once, in order and never beside another with its key', async () => {
  const item = fc.record({ key: fc.constantFrom('a', 'b', undefined), keep: fc.boolean() });
  const property = fc.asyncProperty(fc.array(item), fc.integer({ min: 1, max: 3 }), async (items, concurrency) => {
    const [ran, running] = [[], new Set()];
    let overlaps = 0;
    const queue = new KeyedQueue({ concurrency }, async (one) => {
      if (running.size >= concurrency || [...running].some(({ key }) => key && key === one.key)) overlaps++;
      ran.push(one);
      running.add(one);
      await undefined;
      running.delete(one);
    });
    const numbered = items.map((one, index) => ({ ...one, index }));
    queue.start();
    for (const one of numbered) queue.add(one);
    const wanted = numbered.filter((one) => one.keep || ran.includes(one));
    queue.clear(({ keep }) => keep);
    await queue.idle.wait();
    expect(overlaps).toBe(0);
    for (const key of ['a', 'b', undefined]) {
      expect(ran.filter((one) => one.key === key)).toEqual(wanted.filter((one) => one.key === key));
    }
  });
  await fc.assert(property, { seed: 13, numRuns: 300 });
});
