import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryFolder } from './cleanup.js';
import { reportSkips, SKIPS_VARIABLE } from './skips.js';

/** Vitest's global setup: ends the run by naming what its workers skipped. */
export default function setup(): () => void {
  const file = join(temporaryFolder('run'), 'skips.jsonl');
  writeFileSync(file, '');
  process.env[SKIPS_VARIABLE] = file;
  return () => {
    const lines = readFileSync(file, 'utf8').split('\n').filter(Boolean);
    reportSkips(lines.map((line) => JSON.parse(line)));
  };
}
