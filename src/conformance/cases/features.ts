import assert from 'node:assert/strict';
import { acceptRedrives, redrive } from '../../features/jobs/index.js';
import { schedule } from '../../features/schedule/index.js';
import { currentCall, expose, remote } from '../../features/services/index.js';
import type { Bus, Message } from '../../index.js';
import type { CaseOptions, Cases } from '../declare.js';
import { ascending, dataOf, fails, range, type TestContext } from '../test-context.js';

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

const SERVICES: CaseOptions = { needs: ['requests'], probe: (t) => expose(t.bus, t.name('calc'), new Calculator()) };
const REDRIVE: CaseOptions = { needs: ['durableGroups'], probe: (t) => redrive(t.bus, t.group) };
const SCHEDULE: CaseOptions = {
  needs: ['exclusive'],
  probe: (t) => schedule(t.bus, { every: 50, name: t.prefix, runOn: 'one', run() {} }),
};

/** A short `idle` keeps the test quick. On a loaded machine it can end `redrive` early, so the call is repeated. */
async function redriveAll(t: TestContext, bus: Bus, expected: number): Promise<void> {
  let count = 0;
  for (let idle = 200; count < expected && idle < t.patience; idle *= 3) count += await redrive(bus, t.group, { idle });
  assert.equal(count, expected);
}

export const features: Cases = (test) => {
  test('calls a service: results, errors, streams, cancellation, timeouts and shared load', SERVICES, async (t) => {
    const name = t.name('calc');
    const services = [new Calculator(), new Calculator()] as const;
    await Promise.all(services.map(async (service) => expose(await t.connect(), name, service)));
    const calc = remote<Calculator>(t.bus, name, { timeout: t.patience });
    const stop = new AbortController();
    const hanging = remote<Calculator>(t.bus, name, { timeout: 2 * t.patience, signal: stop.signal }).hang();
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
    for (const deadline = Date.now() + t.patience; services.some(({ calls }) => calls === 0); await calc.add(0, 0)) {
      assert.ok(Date.now() < deadline, 'One instance got every call.');
    }

    const signals = (): (AbortSignal | undefined)[] => services.flatMap((service) => service.signals);
    await t.until('the method has begun', () => signals().length > 0);
    stop.abort();
    await stopped;
    await t.until('the method has seen the abort', () => signals()[0]?.aborted);
    await fails(remote<Calculator>(t.bus, name, { timeout: 50 }).hang(), 'TIMEOUT');
  });

  test('redrives dead letters to their group and pattern alone, while the workers are away', REDRIVE, async (t) => {
    const { group } = t;
    t.expect('REJECTED');
    const [mail, all] = [t.name('jobs/mail'), t.name('jobs/+')];
    const broken = await t.connectAs('worker');
    const fail = (): never => assert.fail('broken');
    const [plain, other] = await Promise.all([
      t.collect(all),
      t.collect(all, { group: `${group}-2` }),
      broken.subscribe(mail, fail, { group, retry: false }),
    ]);
    await broken.subscribe(all, ({ data }) => data === 2 && fail(), { group, retry: false });
    for (const n of [1, 2]) await t.bus.publish(mail, n, { key: 'k', id: `id-${n}`, headers: { tenant: 'acme' } });
    await t.until('the dead letters are sent', () => broken.status().counters.deadLettered === 3);
    await broken.close();

    // Under the worker's id, since on MQTT the dead letters wait in that client's session.
    const bus = await t.connectAs('worker');
    await redriveAll(t, bus, 3);
    const [first, second] = await Promise.all([t.collect(mail, { group }, bus), t.collect(all, { group }, bus)]);
    await acceptRedrives(bus, group);
    await Promise.all([t.arrived(first, 2), t.arrived(second, 1), t.arrived(plain, 2), t.arrived(other, 2)]);
    await t.roundTrip();
    const seen = ({ channel, data, key, id, headers }: Message): unknown => [channel, data, key, id, headers];
    const sent = [1, 2].map((n) => [mail, n, 'k', `id-${n}`, { tenant: 'acme' }]);
    assert.deepEqual([first.map(seen), second.map(seen)], [sent, sent.slice(1)]);
    assert.deepEqual([...dataOf(plain), ...dataOf(other)], [1, 2, 1, 2]);
  });

  test('leaves a dead letter that fails again for the next redrive', REDRIVE, async (t) => {
    t.expect('REJECTED');
    let calls = 0;
    await t.bus.subscribe(t.name('a'), () => assert.ok(++calls > 2), { group: t.group, retry: false });
    await t.bus.publish(t.name('a'), 1);
    for (const count of [1, 2]) {
      await t.until('the dead letter is sent', () => t.bus.status().counters.deadLettered === count);
      await redriveAll(t, t.bus, 1);
    }
    await t.until('it has succeeded', () => t.bus.status().counters.handled === 1);
    assert.equal(calls, 3);
  });

  test("runs a schedule with runOn: 'one' once for each tick, and fails over", SCHEDULE, async (t) => {
    const options = { every: 50, name: t.prefix, runOn: 'one' } as const;
    const runs: { node: number; time: number }[] = [];
    const buses = [await t.connect(), await t.connect()];
    await Promise.all(
      buses.map((bus, node) => schedule(bus, { ...options, run: ({ time }) => runs.push({ node, time: +time }) })),
    );
    const active = (await t.arrived(runs, 3)).at(-1)?.node as number;
    await buses[active]?.close();
    const before = runs.length;
    await t.arrived(runs, before + 3);
    assert.ok(runs.slice(before).every(({ node }) => node !== active));
    const times = runs.map(({ time }) => time);
    assert.deepEqual(ascending(times), ascending(new Set(times)));
  });
};
