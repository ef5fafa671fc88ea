import { expect, it } from 'vitest';
import { startScript } from '../support/processes.js';

it('the public declarations equal their snapshot in api/, and every export has a doc comment', async () => {
  const check = startScript('tools/api-snapshot.ts', '--check');
  expect([await check.exited, check.stdout + check.stderr]).toEqual([0, '']);
}, 180_000);
