import { memory } from 'patchbus/memory';
import { expect, it } from 'vitest';
import { SpyAdapter } from '../../../src/conformance/spy-adapter.js';
import { deferred } from '../../../src/core/async/waiting.js';
import { collect, dataOf, openBus, range } from '../../support/bus.js';

const group = 'workers';

async function enqueued(jobs) {
  const broker = memory();
  const bus = await openBus(broker);
  await bus.declare('jobs', { group });
  for (const [data, options] of jobs) await bus.publish('jobs', data, options);
  return broker;
}

it('works in parallel across keys, and in order within one', async () => {
  const bus = await openBus(await enqueued(['a1', 'a2', 'b1', 'b2'].map((job) => [job, { key: job[0] }])));
  const [started, first] = [[], deferred()];
  await bus.subscribe('jobs', ({ data }) => started.push(data) === 1 && first.promise, { group, concurrency: 4 });
  await expect.poll(() => started).toEqual(['a1', 'b1', 'b2']);
  first.resolve();
  await expect.poll(() => started).toEqual(['a1', 'b1', 'b2', 'a2']);
});

it('retries for ever without letting the next job pass, and skips a repeated id', async () => {
  const bus = await openBus(await enqueued(['a', 'a', 'b'].map((id) => [id, { id }])));
  const done = [];
  const work = ({ data, attempt }) => (data === 'a' && attempt < 20 ? Promise.reject(new Error()) : done.push(data));
  await bus.subscribe('jobs', work, { group, dedupe: true, retry: { attempts: Infinity, delay: 0 } });
  await expect.poll(() => done).toEqual(['a', 'b']);
});

it('has a standby take over, in order, the jobs of an exclusive worker that dies', async () => {
  const broker = await enqueued(range(5).map((n) => [n]));
  const spy = new SpyAdapter(broker);
  const held = await collect(await openBus(spy.adapter), 'jobs', { group, exclusive: true, ack: 'manual' });
  const taken = await collect(await openBus(broker), 'jobs', { group, exclusive: true });
  await expect.poll(() => [held.length, taken.length]).toEqual([5, 0]);
  held[0].ack();
  spy.cut();
  await expect.poll(() => dataOf(taken)).toEqual([1, 2, 3, 4]);
});
