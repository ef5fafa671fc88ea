import { setImmediate } from 'node:timers/promises';
import { onCommands, open, report } from './child-protocol.js';

const [url, channel, clientId, ...memberships] = process.argv.slice(2);
const bus = await open(url, clientId || undefined);
let crashing = false;

// Each is a group's name and the concurrency of its handler, as in "shared:4".
for (const [group, concurrency] of memberships.map((text) => text.split(':'))) {
  const handler = async ({ data: { n } }) => {
    await setImmediate();
    if (crashing) process.kill(process.pid, 'SIGKILL');
    if (n % 500 === 499) throw new Error('poison');
    report('handled', group, n);
  };
  await bus.subscribe(channel, handler, { group, concurrency: Number(concurrency), retry: { delay: 1 } });
  await bus.subscribe(`dead-letter/${group}`, ({ data }) => report('dead', group, data.n), { group: 'dead-letter' });
}

onCommands({
  crash: () => (crashing = true),
  // The process must then end by itself.
  close: () => bus.close().then(() => process.stdin.destroy()),
});
report('ready');
