import { memory } from 'patchbus/memory';
import { schedule } from 'patchbus/schedule';
import { expect, it } from 'vitest';
import { SpyAdapter } from '../../../src/conformance/spy-adapter.js';
import { deferred } from '../../../src/core/async/waiting.js';
import { extensionOf } from '../../../src/core/extension.js';
import { Election } from '../../../src/features/schedule/election.js';
import { collect, openBus } from '../../support/bus.js';
import { advance, START, useFakeClock } from './clock.js';

useFakeClock();

/** Lets the memory broker, which uses no timers, deliver all that it has. */
async function settle() {
  for (let turn = 0; turn < 20; turn++) await new Promise(setImmediate);
}

async function pass(seconds) {
  for (let step = 0; step < 4 * seconds; step++) await advance(250).then(settle);
}

function cluster() {
  const [broker, runs, warnings] = [memory(), [], []];
  const logger = { warn: (text) => warnings.push(text), error() {} };
  const join = async (node, options = { every: 1000 }) => {
    const spy = new SpyAdapter(broker);
    const bus = await openBus(spy.adapter, { logger, reconnect: { delay: 10, maxDelay: 10 } });
    const run = ({ time }) => runs.push(`${node}@${(time - START) / 1000}`);
    return { spy, bus, running: await schedule(bus, { name: 'job', runOn: 'one', run, ...options }) };
  };
  return { runs, join, warnings };
}

it('runs every tick once, through a departure and a crash', async () => {
  const { runs, join } = cluster();
  const [a, b] = [await join('a'), await join('b'), await join('c')];
  await pass(2);
  await a.running.close();
  await pass(1);
  b.spy.cut();
  await pass(2);
  expect(runs).toEqual(['a@1', 'a@2', 'b@3', 'c@4', 'c@5']);
});

it('does not repeat a tick whose node dies in the middle of it', async () => {
  const [broker, runs] = [memory(), []];
  for (const node of ['a', 'b']) {
    const spy = new SpyAdapter(broker);
    const run = () => runs.push(node) === 1 && spy.cut();
    await schedule(await openBus(spy.adapter), { every: 5000, name: 'job', runOn: 'one', run });
  }
  await pass(9);
  expect(runs).toEqual(['a']);
  await pass(1);
  expect(runs).toEqual(['a', 'b']);
});

it('keeps a successor waiting while a closing node finishes its run', async () => {
  const { runs, join } = cluster();
  const slow = deferred();
  const first = await join('a', { every: 1000, run: () => slow.promise });
  await join('b');
  await pass(1);
  const closing = first.running.close();
  await pass(1.25);
  expect(runs).toEqual([]);
  slow.resolve();
  await Promise.all([closing, pass(0.5)]);
  expect(runs).toEqual(['b@2']);
});

it('runs only the latest of the ticks of an outage', async () => {
  const { runs, join, warnings } = cluster();
  const nodes = [await join('a', { every: 3000 }), await join('b', { every: 3000 })];
  for (const { spy } of nodes) spy.cut();
  await pass(9);
  for (const { spy } of nodes) spy.allowReconnect();
  await pass(3);
  expect(runs.map((run) => run.slice(2))).toEqual(['9', '12']);
  expect(warnings).toContainEqual(expect.stringMatching(/may have skipped .*:03.000Z/));
});

it('runs nothing for the time when everybody was away', async () => {
  const { runs, join } = cluster();
  const first = await join('a');
  await pass(1);
  await first.bus.close();
  await pass(5.5);
  await join('b');
  await pass(0.25);
  expect(runs).toEqual(['a@1']);
  await pass(0.25);
  expect(runs).toEqual(['a@1', 'b@7']);
});

it('runs a date once, and then closes on every node', async () => {
  const { runs, join } = cluster();
  const at = new Date(START + 1000);
  const nodes = [await join('a', { at }), await join('b', { at })];
  await pass(2);
  await Promise.all(nodes.map(({ running }) => running.closed));
  expect(runs).toEqual(['a@1']);
});

it('shows a wildcard only what the schedules publish, and keeps different schedules apart', async () => {
  const broker = memory();
  const messages = await collect(await openBus(broker), '#');
  for (const bus of [await openBus(broker), await openBus(broker)]) {
    for (const every of [1000, 2000]) await schedule(bus, { every, channel: 'a', data: every, runOn: 'one' });
  }
  await pass(2);
  expect(messages.map(({ channel, data }) => `${channel} ${data}`).sort()).toEqual(['a 1000', 'a 1000', 'a 2000']);
  expect(new Set(messages.map(({ id }) => id)).size).toBe(3);
});

it('refuses a second schedule that differs only in its data, unless they are named', async () => {
  const bus = await openBus();
  const messages = await collect(bus, 'a');
  const start = (data, name) => schedule(bus, { every: 1000, channel: 'a', data, name, runOn: 'one' });
  await start('eu');
  await expect(start('us')).rejects.toThrow(/"name"/);
  await start('us', 'us');
  await pass(1);
  expect(messages.map(({ data }) => data).sort()).toEqual(['eu', 'us']);
});

// One process has one clock, so these say by hand when a tick falls due on each node.
async function electors() {
  const [broker, wins, elections] = [memory(), [], []];
  for (const node of ['a', 'b']) {
    const decided = (time, won) => won && wins.push(`${node}@${time}`);
    const election = new Election(extensionOf(await openBus(broker)), 'job', { decided, failed: expect.fail });
    await election.join(new AbortController().signal);
    elections.push(election);
  }
  const retire = () => elections[0].leave().then(() => elections[0].release());
  return { wins, active: elections[0], standby: elections[1], retire };
}

it('does not repeat a tick on a successor whose clock is behind', async () => {
  const { wins, active, standby, retire } = await electors();
  active.due(1);
  await settle().then(retire);
  standby.due(1);
  await pass(1);
  standby.due(2);
  await pass(1);
  expect(wins).toEqual(['a@1', 'b@2']);
});

it('neither runs a tick early for a standby whose clock is ahead, nor loses it at a failover', async () => {
  const { wins, standby, retire } = await electors();
  standby.due(1);
  await pass(1);
  expect(wins).toEqual([]);
  await retire();
  await pass(2);
  expect(wins).toEqual(['b@1']);
});
