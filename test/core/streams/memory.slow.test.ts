import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, it } from 'vitest';
import { compiled } from '../../support/harness/compile.js';

it.each(['asyncMap', 'concurrent asyncMap', 'timers and queues'])(
  'runs a million values through %s in flat memory',
  async (pipeline) => {
    const args = ['--expose-gc', compiled('test/core/streams/fixtures/million.ts'), pipeline];
    const { stdout, stderr } = await promisify(execFile)(process.execPath, args);
    const { count, growth } = JSON.parse(stdout);
    expect([count, stderr]).toEqual([1_000_000, '']);
    // Keeping as little as one pointer per value would take several times this.
    expect(growth).toBeLessThan(2_000_000);
  },
  180_000,
);
