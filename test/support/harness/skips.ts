import { appendFileSync, writeSync } from 'node:fs';

/** Names the file in which the workers of one test run collect what was unavailable. */
export const SKIPS_VARIABLE = 'PATCHBUS_TEST_SKIPS_FILE';

/** Something that tests need and the harness could not get. */
export class Unavailable extends Error {
  constructor(why: string, command: string) {
    super(`${why}\n  Run: ${command}`);
  }
}

const noted: string[] = [];

/** Runs `get`. If what it needs is unavailable, that fails under CI and is otherwise noted for the end of the run. */
export async function orSkip<T>(what: string, get: () => Promise<T>): Promise<T | undefined> {
  try {
    return await get();
  } catch (error) {
    if (!(error instanceof Unavailable)) throw error;
    if (process.env.CI === 'true') {
      throw new Error(`Cannot get ${what}, and CI=true allows no skipping: ${error.message}`);
    }
    const note = `Skipped what needs ${what}: ${error.message}`;
    const file = process.env[SKIPS_VARIABLE];
    if (file) appendFileSync(file, `${JSON.stringify(note)}\n`);
    else if (noted.push(note) === 1) process.on('exit', () => reportSkips(noted));
    return undefined;
  }
}

export function reportSkips(notes: readonly string[]): void {
  if (notes.length > 0) writeSync(process.stderr.fd, `\n${[...new Set(notes)].join('\n')}\n`);
}
