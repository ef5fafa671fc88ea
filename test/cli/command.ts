import { symlinkSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { connect } from 'patchbus';
import { expect, onTestFinished } from 'vitest';
import { compiled } from '../support/harness/compile.js';
import { temporaryFolder } from '../support/harness/index.js';
import { root, start } from '../support/processes.js';

export const CLI = compiled('src/cli/main.ts');
// The command reads its version and the inspector's page from beside its code.
for (const path of ['package.json', 'src/cli/inspector/page'])
  symlinkSync(join(root, path), join(dirname(CLI), basename(path)));

const INHERITED = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('PATCHBUS_')));

export const launch = (args, env = {}) => start(process.execPath, [CLI, ...args], { env: { ...INHERITED, ...env } });

export async function ended(running) {
  const code = await running.exited;
  return { code, stdout: running.stdout, stderr: running.stderr };
}

/** Runs the command to its end. */
export function patchbus(args, { input = '', env = {} } = {}) {
  const running = launch(args, env);
  running.child.stdin.on('error', () => {}).end(input);
  return ended(running);
}

/** Starts a command that goes on running, and waits until it says that it is ready. */
export async function started(args, env = {}) {
  const running = launch(args, env);
  await expect.poll(() => running.stderr).toMatch(/Subscribed to|Relaying|Ctrl-C ends it/);
  return running;
}

export function interrupt(running) {
  running.child.kill('SIGINT');
  return ended(running);
}

/** A bus that closes with the test. */
export async function open(url, options = {}) {
  const bus = await connect(url, options);
  onTestFinished(() => bus.close({ timeout: 1000 }));
  return bus;
}

export function fileOf(content, name = 'input.txt') {
  const path = join(temporaryFolder('cli'), name);
  writeFileSync(path, content);
  return path;
}

export const numbers = (count, first = 1) => Array.from({ length: count }, (_, index) => first + index);
