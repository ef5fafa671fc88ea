// A million messages through stream().asyncMap(), from a publisher that is always faster. Prints the heap's growth.
import { connect } from 'patchbus';

const COUNT = 1_000_000;
/** The memory broker lives in this heap too, so its backlog is kept to a constant. */
const BACKLOG = 5000;

const bus = await connect('memory://');
const stream = await bus.stream('a');
let [sent, mostWaiting] = [0, 0];
const publish = () => void (sent < COUNT && bus.publish('a', sent++));
const heaps = [];

while (sent < BACKLOG) publish();
let expected = 0;
await stream
  .asyncMap(async ({ data }) => data, { concurrency: 8 })
  .limit(COUNT)
  .forEach((n) => {
    if (n !== expected++) throw new Error(`${n} is out of order.`);
    publish();
    if (n % 100_000 !== 50_000) return;
    const [{ waiting }] = bus.status().subscriptions;
    mostWaiting = Math.max(mostWaiting, waiting);
    globalThis.gc();
    heaps.push(process.memoryUsage().heapUsed);
  });
await bus.close();
console.log(JSON.stringify({ handled: expected, mostWaiting, growth: Math.max(...heaps) - heaps[0] }));
