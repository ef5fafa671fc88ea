import { spawn } from 'node:child_process';
import { mkdtempSync } from 'node:fs';
import type { Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/**
 * Exit handlers do not run when a process is killed, so cleaning up is left to a shell in a session of its own.
 * Each line of its input lists the live process groups; the input ends when this process does, however that happens.
 */
const SCRIPT = `
while read -r line; do groups=$line; done
for group in $groups; do kill -s KILL -- "-$group"; done
for group in $groups; do
  tries=0
  while kill -s 0 -- "-$group" && [ $((tries += 1)) -le 20 ]; do sleep 0.05; done
done
rm -rf "$1"
`;

const groups = new Set<number>();
let cleaner: { readonly root: string; readonly input: Socket } | undefined;

function startCleaner(): NonNullable<typeof cleaner> {
  if (cleaner) return cleaner;
  const root = mkdtempSync(join(tmpdir(), 'patchbus-test-'));
  const shell = spawn('/bin/sh', ['-c', SCRIPT, 'patchbus-cleanup', root], {
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  const input = shell.stdin as Socket;
  shell.unref();
  input.unref();
  cleaner = { root, input };
  return cleaner;
}

/** A new, empty folder that is removed when this process ends. */
export function temporaryFolder(name = 'folder'): string {
  return mkdtempSync(join(startCleaner().root, `${name}-`));
}

/** Has the process group killed when this process ends. Returns the function that cancels this. */
export function killAtExit(group: number): () => void {
  const report = (): void => void startCleaner().input.write(`${[...groups].join(' ')}\n`);
  groups.add(group);
  report();
  return () => {
    groups.delete(group);
    report();
  };
}
