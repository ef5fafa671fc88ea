import { spawn } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';

export const root = fileURLToPath(new URL('../..', import.meta.url));

/** A child process that ends with the test at the latest. Its output gathers in `stdout` and `stderr`. */
export function start(file, args, options = {}) {
  const child = spawn(file, args, { cwd: root, ...options });
  const running = { child, stdout: '', stderr: '', exited: undefined };
  for (const name of ['stdout', 'stderr'])
    child[name].setEncoding('utf8').on('data', (text) => (running[name] += text));
  running.exited = new Promise((resolve, reject) => child.on('close', resolve).on('error', reject));
  onTestFinished(() => void child.kill('SIGKILL'));
  return running;
}

/** Runs a TypeScript file against the source. */
export const startScript = (script, ...args) => start(process.execPath, ['--import', 'tsx', script, ...args]);

/** Resolves to what the program printed, and rejects if it fails. */
export async function run(file, args, options) {
  const running = start(file, args, options);
  const code = await running.exited;
  if (code !== 0) throw new Error(`${file} ${args.join(' ')} exited with ${code}:\n${running.stdout}${running.stderr}`);
  return running.stdout;
}
