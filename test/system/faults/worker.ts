import { setImmediate as nextTurn } from 'node:timers/promises';
import { obey, open, say } from './child.js';

const [url, channel, clientId, ...groups] = process.argv.slice(2);
const bus = await open(url, clientId || undefined);
let doomed = false;

for (const group of groups) {
  const handler = async ({ data: { n } }) => {
    await nextTurn();
    if (doomed) process.kill(process.pid, 'SIGKILL');
    if (n % 500 === 499) throw new Error('poison');
    say('handled', group, n);
  };
  await bus.subscribe(channel, handler, { group, concurrency: 4, retry: { delay: 1 } });
  await bus.subscribe(`dead-letter/${group}`, ({ data }) => say('dead', group, data.n), { group: 'dead-letter' });
}

obey({
  crash: () => (doomed = true),
  // The process must then end by itself.
  close: () => bus.close().then(() => process.stdin.destroy()),
});
say('ready');
