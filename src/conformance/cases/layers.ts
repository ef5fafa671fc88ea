import assert from 'node:assert/strict';
import { acceptRedrives, redrive } from '../../features/jobs/index.js';
import { schedule } from '../../features/schedule/index.js';
import { currentCall, expose, remote } from '../../features/services/index.js';
import type { Bus, Message } from '../../index.js';
import { ascending, type Cases, dataOf, fails, range, type Scene } from '../scene.js';

class Calculator {
  readonly signals: (AbortSignal | undefined)[] = [];
  calls = 0;

  add(a: number, b: number): number {
    this.calls++;
    return a + b;
  }

  divide(): number {
    throw new RangeError('by zero');
  }

  async *count(to: number): AsyncGenerator<number> {
    yield* range(to);
  }

  hang(): Promise<void> {
    const signal = currentCall()?.signal;
    this.signals.push(signal);
    return new Promise((resolve) => signal?.addEventListener('abort', () => resolve()));
  }
}

/** A short `idle` keeps the test quick. It may end a call early on a loaded machine, and then another follows. */
async function redriveAll(s: Scene, bus: Bus, expected: number): Promise<void> {
  let count = 0;
  for (let idle = 200; count < expected && idle < s.patience; idle *= 3) count += await redrive(bus, s.group, { idle });
  assert.equal(count, expected);
}

export const layers: Cases = (test) => {
  test('calls a service: results, errors, streams, cancellation, timeouts and shared load', async (s) => {
    const name = s.name('calc');
    const services = [new Calculator(), new Calculator()] as const;
    if (!s.capabilities.requests) return void (await fails(expose(s.bus, name, services[0]), 'UNSUPPORTED'));
    await Promise.all(services.map(async (service) => expose(await s.connect(), name, service)));
    const calc = remote<Calculator>(s.bus, name, { timeout: s.patience });
    const stop = new AbortController();
    const hanging = remote<Calculator>(s.bus, name, { timeout: 2 * s.patience, signal: stop.signal }).hang();
    const stopped = assert.rejects(hanging, (reason) => reason === stop.signal.reason);
    const count = async (): Promise<number[]> => {
      const numbers = [];
      for await (const number of calc.count(40)) numbers.push(number);
      return numbers;
    };
    const [sums, error, numbers] = await Promise.all([
      Promise.all(range(20).map((n) => calc.add(n, n))),
      fails(calc.divide(), 'REMOTE'),
      count(),
    ]);
    assert.deepEqual(
      [sums, (error.cause as Error).name, numbers],
      [range(20).map((n) => 2 * n), 'RangeError', range(40)],
    );
    // A broker with partitions may take a moment to give the second instance its share.
    for (const deadline = Date.now() + s.patience; services.some(({ calls }) => calls === 0); await calc.add(0, 0)) {
      assert.ok(Date.now() < deadline, 'One instance got every call.');
    }

    const signals = (): (AbortSignal | undefined)[] => services.flatMap((service) => service.signals);
    await s.until('the method has begun', () => signals().length > 0);
    stop.abort();
    await stopped;
    await s.until('the method has heard of it', () => signals()[0]?.aborted);
    await fails(remote<Calculator>(s.bus, name, { timeout: 50 }).hang(), 'TIMEOUT');
  });

  test('redrives dead letters to their group and pattern alone, while the workers are away', async (s) => {
    const { group } = s;
    if (!s.capabilities.durableGroups) return void (await fails(redrive(s.bus, group), 'UNSUPPORTED'));
    s.expect('REJECTED');
    const [mail, all] = [s.name('jobs/mail'), s.name('jobs/+')];
    const broken = await s.connectAs('worker');
    const fail = (): never => assert.fail('broken');
    const [plain, other] = await Promise.all([
      s.collect(all),
      s.collect(all, { group: `${group}-2` }),
      broken.subscribe(mail, fail, { group, retry: false }),
    ]);
    await broken.subscribe(all, ({ data }) => data === 2 && fail(), { group, retry: false });
    for (const n of [1, 2]) await s.bus.publish(mail, n, { key: 'k', id: `id-${n}`, headers: { tenant: 'acme' } });
    await s.until('the letters are kept', () => broken.status().counters.deadLettered === 3);
    await broken.close();

    // Under the worker's id, since on MQTT the letters are that client's.
    const bus = await s.connectAs('worker');
    await redriveAll(s, bus, 3);
    const [first, second] = await Promise.all([s.collect(mail, { group }, bus), s.collect(all, { group }, bus)]);
    await acceptRedrives(bus, group);
    await Promise.all([s.arrived(first, 2), s.arrived(second, 1), s.arrived(plain, 2), s.arrived(other, 2)]);
    await s.roundTrip();
    const seen = ({ channel, data, key, id, headers }: Message): unknown => [channel, data, key, id, headers];
    const sent = [1, 2].map((n) => [mail, n, 'k', `id-${n}`, { tenant: 'acme' }]);
    assert.deepEqual([first.map(seen), second.map(seen)], [sent, sent.slice(1)]);
    assert.deepEqual([...dataOf(plain), ...dataOf(other)], [1, 2, 1, 2]);
  });

  test('leaves a letter that fails again for the next redrive', async (s) => {
    if (await s.lacks('durableGroups')) return;
    s.expect('REJECTED');
    let calls = 0;
    await s.bus.subscribe(s.name('a'), () => assert.ok(++calls > 2), { group: s.group, retry: false });
    await s.bus.publish(s.name('a'), 1);
    for (const letters of [1, 2]) {
      await s.until('the letter is kept', () => s.bus.status().counters.deadLettered === letters);
      await redriveAll(s, s.bus, 1);
    }
    await s.until('it has succeeded', () => s.bus.status().counters.handled === 1);
    assert.equal(calls, 3);
  });

  test("runs a schedule with runOn: 'one' once for each tick, and fails over", async (s) => {
    const options = { every: 50, name: s.prefix, runOn: 'one' } as const;
    if (!s.capabilities.exclusive) return void (await fails(schedule(s.bus, { ...options, run() {} }), 'UNSUPPORTED'));
    const runs: { node: number; time: number }[] = [];
    const buses = [await s.connect(), await s.connect()];
    await Promise.all(
      buses.map((bus, node) => schedule(bus, { ...options, run: ({ time }) => runs.push({ node, time: +time }) })),
    );
    const active = (await s.arrived(runs, 3)).at(-1)?.node as number;
    await buses[active]?.close();
    const before = runs.length;
    await s.arrived(runs, before + 3);
    assert.ok(runs.slice(before).every(({ node }) => node !== active));
    const times = runs.map(({ time }) => time);
    assert.deepEqual(ascending(times), ascending(new Set(times)));
  });
};
