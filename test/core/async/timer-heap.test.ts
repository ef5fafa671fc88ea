import fc from 'fast-check';
import { afterEach, expect, it, vi } from 'vitest';
import { TimerHeap } from '../../../src/core/async/timer-heap.js';

afterEach(() => void vi.useRealTimers());

it('deadlines expire just when timers would, and leave no timer behind', () => {
  vi.useFakeTimers();
  const steps = fc.array(fc.tuple(fc.constantFrom('set', 'set', 'cancel', 'wait'), fc.integer({ min: 1, max: 60 })), {
    minLength: 100,
  });
  const check = (script) => {
    const deadlines = new TimerHeap();
    const [ours, theirs, pending] = [{}, {}, []];
    const note = (times, step) => () => Object.assign(times, { [step]: [...(times[step] ?? []), Date.now()] });
    script.forEach(([action, number], step) => {
      if (action === 'wait') vi.advanceTimersByTime(number % 8);
      else if (action === 'set') {
        pending.push([deadlines.set(number, note(ours, step)), setTimeout(note(theirs, step), number)]);
      } else {
        const [deadline, timer] = pending.at(-1 - (number % 10)) ?? [];
        deadlines.cancel(deadline);
        clearTimeout(timer);
      }
    });
    vi.advanceTimersByTime(60);
    expect([ours, vi.getTimerCount()]).toEqual([theirs, 0]);
    deadlines.cancel(deadlines.set(1, () => {}));
    expect(vi.getTimerCount()).toBe(0);
  };
  fc.assert(fc.property(steps, check), { seed: 3, numRuns: 100 });
});

it('an expiry may set and cancel others', () => {
  vi.useFakeTimers();
  const [deadlines, expired] = [new TimerHeap(), []];
  const doomed = deadlines.set(11, () => expired.push('doomed'));
  deadlines.set(50, () => expired.push('last'));
  deadlines.set(10, () => {
    deadlines.cancel(doomed);
    deadlines.set(5, () => expired.push('added'));
  });
  vi.advanceTimersByTime(15);
  expect(expired).toEqual(['added']);
  vi.advanceTimersByTime(35);
  expect(expired).toEqual(['added', 'last']);
});

it('deadlines expire under fake timers that leave the clock alone', () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const [deadlines, expired] = [new TimerHeap(), []];
  for (const ms of [60_000, 15_000]) deadlines.set(ms, () => expired.push(ms));
  vi.advanceTimersByTime(15_000);
  expect(expired).toEqual([15_000]);
  vi.advanceTimersByTime(45_000);
  expect(expired).toEqual([15_000, 60_000]);
});
