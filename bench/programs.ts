import { type ChildProcess, fork } from 'node:child_process';
import { rm } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const here = (path: string): string => fileURLToPath(new URL(path, import.meta.url));

/** Compiles the programs that are measured. Run through tsx they would pay for its helpers in every closure. */
export async function compile(...names: string[]): Promise<void> {
  await rm(here('dist'), { recursive: true, force: true });
  await build({
    entryPoints: names.map((name) => here(`${name}.ts`)),
    outdir: here('dist'),
    tsconfig: here('tsconfig.json'),
    bundle: true,
    splitting: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
    target: 'node20',
  });
}

export function launch(name: string, argument: unknown, execArgv: string[] = []): ChildProcess {
  return fork(here(`dist/${name}.js`), [JSON.stringify(argument)], { execArgv: ['--no-warnings', ...execArgv] });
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
