import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { expect } from 'vitest';

/** Starts a program that ends with the test at the latest. `finished` gives its lines once it has exited with 0. */
export function startChild(t, file, args) {
  const child = spawn(file, args);
  t.after(() => child.kill('SIGKILL'));
  const lines = [];
  let stderr = '';
  createInterface({ input: child.stdout }).on('line', (line) => lines.push(line));
  child.stderr.on('data', (bytes) => {
    stderr += bytes;
  });
  const closed = once(child, 'close');
  const finished = async () => {
    expect((await closed)[0], stderr).toBe(0);
    return lines;
  };
  return { lines, stdin: child.stdin, finished };
}

export function startClosingChild(t, url) {
  return startChild(t, process.execPath, [
    '--import',
    'tsx',
    'test/adapters/amqp/fixtures/close-and-exit.ts',
    url,
    `${t.id}/child`,
  ]);
}
