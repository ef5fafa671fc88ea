import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';

/** Starts Node in a process group of its own, with only the given environment, and never with containers. */
export function startNode(args, env) {
  return spawn(process.execPath, args, {
    detached: true,
    env: { PATCHBUS_TEST_CONTAINERS: 'false', NO_COLOR: '1', ...env },
  });
}

export async function runNode(args, env) {
  const child = startNode(args, env);
  child.stdin.end();
  const [stdout, stderr, [code]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, 'close')]);
  return { code, stdout, stderr };
}

export const fixture = (name, ...args) => [
  '--import',
  'tsx',
  `test/support/harness/self-test/fixtures/${name}.ts`,
  ...args,
];

/** The arguments for a process that calls one function of the harness. */
export const ask = (name, ...args) => fixture('ask', name, ...args.map((value) => JSON.stringify(value)));
