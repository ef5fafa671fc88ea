import { schedule } from 'patchbus/schedule';
import { expect, it, vi } from 'vitest';
import { failure } from '../../support/bus.js';
import { startScript } from '../../support/processes.js';

vi.mock('croner', () => Promise.reject(new Error("Cannot find package 'croner'")));

it('needs croner only for cron, and says how to install it', async () => {
  await (await schedule(() => {}, { at: new Date() })).closed;
  await expect(schedule(() => {}, { cron: '@daily' })).rejects.toEqual(failure('UNSUPPORTED', /npm install croner/));
});

it('runs the example', async () => {
  const example = startScript('examples/schedule.ts');
  const story = [0, 1].map((node) => `Node ${node} ran the schedule, and now leaves\n`).join('');
  expect([await example.exited, example.stderr, example.stdout]).toEqual([0, '', story]);
});
