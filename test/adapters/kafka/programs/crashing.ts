/** A counting member that prints each delivery, and is killed by the first two deliveries of "poison". */
import { writeSync } from 'node:fs';
import { connectAdapter, countingSpec, valueIn } from '../contract.js';

const [url, channel, group] = process.argv.slice(2);

function deliver(delivery) {
  const value = valueIn(delivery);
  writeSync(1, `${value} ${delivery.redeliveries}\n`);
  if (value === 'poison' && delivery.redeliveries < 2) process.kill(process.pid, 'SIGKILL');
  setTimeout(delivery.ack, 5);
}

const connection = await connectAdapter({ url, sessionTimeout: 3000 });
await connection.consume(countingSpec(channel, group, { prefetch: 3 }), { deliver, lost: console.error });
