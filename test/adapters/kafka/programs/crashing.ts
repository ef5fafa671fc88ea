/** A counting member that prints each delivery. It is killed with three first deliveries in flight, or by "poison". */
import { writeSync } from 'node:fs';
import { connectAdapter, countingSpec, valueIn } from '../contract.js';

const [url, channel, group] = process.argv.slice(2);

function deliver(delivery) {
  const value = valueIn(delivery);
  writeSync(1, `${value} ${delivery.redeliveries}\n`);
  if (value === (delivery.redeliveries === 0 ? 'beside' : 'poison')) process.kill(process.pid, 'SIGKILL');
  if (delivery.redeliveries > 0) setTimeout(delivery.ack, 5);
}

const connection = await connectAdapter({ url, sessionTimeout: 3000 });
await connection.consume(countingSpec(channel, group, { prefetch: 3 }), { deliver, lost: console.error });
