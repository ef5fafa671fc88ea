import { onCommands, open, report } from './child-protocol.js';

const [url, channel, keys] = process.argv.slice(2);
const IN_FLIGHT = 200;
const FULL_RATE = 20;
const padding = 'x'.repeat(200);

let bus = await open(url);
let [next, pending, paused, perTick] = [0, 0, true, FULL_RATE];

function publishNext() {
  const n = next++;
  pending++;
  report('sent', n);
  bus
    .publish(channel, { n, padding }, { key: `key-${n % Number(keys)}` })
    .then(
      () => report('confirmed', n),
      (error) => report('rejected', n, error.code),
    )
    .then(() => pending--);
}

setInterval(() => {
  for (let count = 0; bus && !paused && count < perTick && pending < IN_FLIGHT; count++) {
    publishNext();
  }
}, 10);

onCommands({
  go: () => (paused = false),
  slow: () => (perTick = 1),
  fast: () => (perTick = FULL_RATE),
  pause() {
    paused = true;
    report('paused');
  },
  // Closes the bus without time to drain, so that some publishes must reject.
  async reopen() {
    publishNext();
    const old = bus;
    bus = undefined;
    await old.close({ timeout: 0 });
    bus = await open(url);
    report('reopened');
  },
});
report('ready');
