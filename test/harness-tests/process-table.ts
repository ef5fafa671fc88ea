import { execFileSync } from 'node:child_process';
import { toolPath } from '../harness/index.js';

/** Every live process in the sessions that the given processes lead, and every descendant of those. */
export function family(...leaders) {
  const rows = execFileSync('ps', ['-eo', 'pid=,ppid=,sid=,stat='], { encoding: 'utf8' })
    .trim()
    .split('\n')
    .map((row) => row.trim().split(/\s+/))
    .filter(([, , , state]) => !state.startsWith('Z'))
    .map((row) => row.map(Number));
  const members = new Set(rows.filter(([, , session]) => leaders.includes(session)).map(([pid]) => pid));
  for (const member of members) for (const [pid, parent] of rows) if (parent === member) members.add(pid);
  return [...members];
}

/** The addresses, without their ports, on which the processes listen. */
export function listeningAddresses(pids) {
  return execFileSync(toolPath('ss'), ['-Hlntup'], { encoding: 'utf8' })
    .split('\n')
    .filter((row) => pids.some((pid) => row.includes(`pid=${pid},`)))
    .map((row) => row.split(/\s+/)[4].replace(/:\d+$/, ''));
}
