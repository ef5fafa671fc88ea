import { obey, open, say } from './child.js';

const [url, channel, keys] = process.argv.slice(2);
const IN_FLIGHT = 200;
const FULL_PACE = 20;
const padding = 'x'.repeat(200);

let bus = await open(url);
let [next, pending, paused, perTick] = [0, 0, true, FULL_PACE];

setInterval(() => {
  for (let count = 0; bus && !paused && count < perTick && pending < IN_FLIGHT; count++) {
    const n = next++;
    pending++;
    say('sent', n);
    bus
      .publish(channel, { n, padding }, { key: `key-${n % Number(keys)}` })
      .then(
        () => say('confirmed', n),
        (error) => say('rejected', n, error.code),
      )
      .then(() => pending--);
  }
}, 10);

obey({
  go: () => (paused = false),
  crawl: () => (perTick = 1),
  hurry: () => (perTick = FULL_PACE),
  pause() {
    paused = true;
    say('paused');
  },
  // Without time to drain, so that some publishes must reject.
  async reopen() {
    const old = bus;
    bus = undefined;
    const last = next++;
    say('sent', last);
    old.publish(channel, { n: last }).then(
      () => say('confirmed', last),
      (error) => say('rejected', last, error.code),
    );
    await old.close({ timeout: 0 });
    bus = await open(url);
    say('reopened');
  },
});
say('ready');
