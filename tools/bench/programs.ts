import { type ChildProcess, fork } from 'node:child_process';
import { rm } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';
import { compileInto } from '../../test/support/harness/compile.js';

/** Inside tools/bench/, where the peers are installed. */
const DIST = fileURLToPath(new URL('dist', import.meta.url));

/** Compiles a program that is measured, and resolves to the function that launches it. */
export async function compile(name: string): Promise<(argument: unknown, execArgv?: string[]) => ChildProcess> {
  await rm(DIST, { recursive: true, force: true });
  const program = compileInto(DIST, `tools/bench/${name}.ts`);
  return (argument, execArgv = []) =>
    fork(program, [JSON.stringify(argument)], { execArgv: ['--no-warnings', ...execArgv] });
}

export function nextMessage<T>(child: ChildProcess): Promise<T> {
  return new Promise((resolve, reject) => {
    const ended = (code: number | null): void =>
      reject(new Error(`The process for ${child.spawnargs.at(-1)} ended with ${code}.`));
    child.once('exit', ended).once('message', (message) => {
      child.off('exit', ended);
      resolve(message as T);
    });
  });
}

export function median(values: readonly number[]): number {
  return values.toSorted((a, b) => a - b)[values.length >> 1] as number;
}
