// Kills thousands of group members in mid-delivery: `npm run churn`, or `npm run churn -- amqp --deaths 5000`.
// `--threads` is Artemis's `remotingThreads`.
import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { connect } from 'patchbus';
import { startProxy } from '../../support/harness/index.js';
import { Accounting } from './accounting.js';
import { TARGETS } from './targets.js';

/** The adapters whose broker hands a dead member's messages on as soon as its connection ends. */
const ADAPTERS = ['amqp', 'amqp1'];
const [CHANNEL, GROUP] = ['churn/work', 'shared'];
const [IN_FLIGHT, MAX_BACKLOG] = [20, 500];
const PATIENCE = 20_000;

const open = async (url, reconnect) => {
  const bus = await connect(url, { reconnect });
  bus.on('error', () => {});
  return bus;
};

async function publish(bus, accounting, over) {
  while (!over()) {
    if (accounting.backlog > MAX_BACKLOG) await sleep(5);
    else {
      const n = accounting.sent++;
      await bus.publish(CHANNEL, n).then(
        () => accounting.confirm(n),
        () => accounting.rejected++,
      );
    }
  }
}

/** Joins, acknowledges nothing, and has its connection reset as the first message arrives. */
async function joinAndDie(proxy) {
  const bus = await open(proxy.url, false);
  await new Promise((resolve, reject) => {
    bus.subscribe(CHANNEL, resolve, { group: GROUP, ack: 'manual', prefetch: 200 }).catch(reject);
  });
  proxy.cut();
  await bus.close({ timeout: 0 });
}

async function churn(target, wanted) {
  const accounting = new Accounting([GROUP]);
  const buses = await Promise.all([1, 2, 3].map(() => open(target.url, { maxDelay: 200 })));
  const proxies = await Promise.all([1, 2].map(() => startProxy(target.broker)));
  const missing = async () => {
    const deadline = Date.now() + PATIENCE;
    while (accounting.missing().length > 0 && Date.now() < deadline) await sleep(50);
    return accounting.missing().length;
  };
  try {
    const [publisher, ...members] = buses;
    const handle = ({ data }) => setImmediate().then(() => accounting.finish(GROUP, data));
    let errors = 0;
    for (const bus of members) {
      bus.on('error', () => errors++);
      await bus.subscribe(CHANNEL, handle, { group: GROUP, concurrency: 4 });
    }
    let deaths = 0;
    const dying = Promise.all(
      proxies.map(async (proxy) => {
        while (deaths++ < wanted) await joinAndDie(proxy);
      }),
    );
    let over = false;
    const load = Array.from({ length: IN_FLIGHT }, () => publish(publisher, accounting, () => over));
    await dying.finally(() => (over = true));
    await Promise.all(load);

    const late = await missing();
    const survivorsErrors = errors;
    target.proxy.cut();
    const afterReconnecting = await missing();
    if (afterReconnecting > 0) await target.broker.restart();
    const lost = await missing();
    const heldUntil = { reconnection: late - afterReconnecting, restart: afterReconnecting - lost };
    return { deaths: wanted, confirmed: accounting.confirmed.size, survivorsErrors, heldUntil, lost };
  } finally {
    await Promise.all([...buses, ...proxies].map((each) => each.close()));
  }
}

const options = { deaths: { type: 'string', default: '20000' }, threads: { type: 'string' } };
const { values, positionals } = parseArgs({ options, allowPositionals: true });
for (const adapter of positionals.length > 0 ? positionals : ADAPTERS) {
  if (!ADAPTERS.includes(adapter)) throw new Error(`Choose from ${ADAPTERS.join(', ')}.`);
  const target = await TARGETS[adapter](values);
  if (!target) throw new Error(`The broker for ${adapter} is not available.`);
  const result = await churn(target, Number(values.deaths)).finally(() => target.dispose());
  console.log(adapter, result);
  if (result.lost > 0) process.exitCode = 1;
}
