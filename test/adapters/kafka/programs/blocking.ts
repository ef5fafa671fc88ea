/** A group's member whose handler blocks the event loop for longer than its session. It closes when its input ends. */
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'patchbus';
import { kafka } from 'patchbus/kafka';

const [url, channel, group] = process.argv.slice(2);

function handle({ data: { n, block, wait, close } }) {
  console.log(`got ${n}`);
  if (block) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2000);
  if (close) void bus.close().then(() => process.exit());
  return wait ? sleep(wait) : undefined;
}

const logger = { warn: (text) => console.log(`warning: ${text}`), error: console.log };
const adapter = kafka({ url, sessionTimeout: 1000, heartbeatInterval: 100 });
const bus = await connect(adapter, { logger, reconnect: { delay: 20, maxDelay: 100 } });
await bus.subscribe(channel, handle, { group });
console.log('ready');
process.stdin.resume().on('end', async () => {
  await bus.close();
  console.log(`replayed ${bus.status().counters.replayed}`);
});
