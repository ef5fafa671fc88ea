import { expect, it } from 'vitest';
import { compiled } from '../harness/compile.js';
import { run } from '../processes.js';

it('takes a million messages through stream().asyncMap() in flat memory, leaving the backlog in the broker', async () => {
  const printed = await run(process.execPath, ['--expose-gc', compiled('test/bus/million.ts')]);
  const { handled, mostWaiting, growth } = JSON.parse(printed);
  expect(handled).toBe(1_000_000);
  expect(mostWaiting).toBeLessThanOrEqual(100);
  expect(growth).toBeLessThan(4_000_000);
}, 300_000);
