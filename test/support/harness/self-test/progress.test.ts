import { afterEach, beforeEach, expect, it, vi } from 'vitest';
import { whileProgressing } from '../progress.js';

beforeEach(() => void vi.useFakeTimers({ now: 0, toFake: ['Date', 'performance', 'setTimeout', 'clearTimeout'] }));
afterEach(() => void vi.useRealTimers());

it.each([
  ['outlasts its patience while there is progress', 5000, Infinity, [true, 5000]],
  ['gives up once progress has stopped for that long', Infinity, 3000, [false, 4025]],
])('%s', async (_, doneAt, stopsAt, expected) => {
  const [holds, progress] = [() => Date.now() >= doneAt, () => Math.min(Date.now(), stopsAt)];
  const outcome = whileProgressing(holds, progress, 1000).then((held) => [held, Date.now()]);
  await vi.advanceTimersByTimeAsync(10_000);
  expect(await outcome).toEqual(expected);
});
