import { execFileSync } from 'node:child_process';
import { toolPath } from '../index.js';

/** The id and the parent's id of every process that has not exited. */
function processes() {
  return execFileSync('ps', ['-eo', 'pid=,ppid=,stat='], { encoding: 'utf8' })
    .trim()
    .split('\n')
    .map((row) => row.trim().split(/\s+/))
    .filter(([, , state]) => !state.startsWith('Z'))
    .map(([pid, parent]) => [Number(pid), Number(parent)]);
}

/** A process and all its descendants. */
export function processTree(ancestor) {
  const rows = processes();
  const members = new Set([ancestor]);
  for (const member of members) for (const [pid, parent] of rows) if (parent === member) members.add(pid);
  return [...members];
}

export function stillAlive(pids) {
  return processes().flatMap(([pid]) => (pids.includes(pid) ? [pid] : []));
}

/** The addresses, without their ports, on which the processes listen. */
export function listeningAddresses(pids) {
  return execFileSync(toolPath('ss'), ['-Hlntup'], { encoding: 'utf8' })
    .split('\n')
    .filter((row) => pids.some((pid) => row.includes(`pid=${pid},`)))
    .map((row) => row.split(/\s+/)[4].replace(/:\d+$/, ''));
}
