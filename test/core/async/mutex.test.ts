import { expect, it } from 'vitest';
import { Mutex } from '../../../src/core/async/mutex.js';
import { deferred } from '../../../src/core/async/waiting.js';

it('runs tasks one at a time and in order, and gives a failure only to its own caller', async () => {
  const [mutex, release, started] = [new Mutex(), deferred(), []];
  const results = Promise.allSettled([
    mutex.run(() => started.push('slow') && release.promise),
    mutex.run(() => started.push('failing') && Promise.reject('broken')),
    mutex.run(() => started.push('last') && 3),
  ]);
  await expect.poll(() => started).toEqual(['slow']);
  expect(mutex.locked).toBe(true);
  release.resolve(1);
  expect(await results).toMatchObject([{ value: 1 }, { reason: 'broken' }, { value: 3 }]);
  expect([started, mutex.locked]).toEqual([['slow', 'failing', 'last'], false]);
});
