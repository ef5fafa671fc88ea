import { expect, it } from 'vitest';
import { compiled } from '../../support/harness/compile.js';
import { run } from '../../support/processes.js';

it('takes a million messages through stream().asyncMap() in flat memory, leaving the backlog in the broker', async () => {
  const printed = await run(process.execPath, ['--expose-gc', compiled('test/core/bus/million.ts')]);
  const { handled, mostWaiting, growth } = JSON.parse(printed);
  expect(handled).toBe(1_000_000);
  expect(mostWaiting).toBeLessThanOrEqual(100);
  expect(growth).toBeLessThan(4_000_000);
}, 300_000);
