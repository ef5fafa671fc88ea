import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  type Adapter,
  type Bus,
  type Capabilities,
  type ConnectOptions,
  connect,
  type ErrorCode,
  type Message,
  MessagingError,
  type PublishOptions,
  type SubscribeOptions,
} from '../index.js';
import { SpyAdapter } from './spy-adapter.js';

/** What the suite runs against. */
export interface ConformanceTarget {
  readonly name: string;
  /** Every adapter that it returns must reach the same broker. If that has partitions, give topics at least two. */
  adapter(): Adapter;
  /** For every connection, such as `tls`. */
  readonly options?: ConnectOptions;
  /** How long to wait for something that must happen. Default: 20 s. */
  readonly patience?: number;
  /** An adapter for an address where nothing listens. Adds the test of that. */
  unreachable?(): Adapter | Promise<Adapter>;
  /** An adapter with this wrong password. Adds the test of that. */
  withPassword?(password: string): Adapter;
  /** Stops the broker in good order and starts it again. Adds the test of that. */
  restart?(): Promise<void>;
  /** Adds the test that keeps 80 MB of publishes under way for some seconds. */
  readonly flood?: boolean;
}

export type Cases = (
  test: (name: string, body: (t: TestContext) => Promise<void>) => void,
  target: ConformanceTarget,
) => void;

/** A call that cannot work without the capability. */
const PROBES = {
  headers: ({ bus, name }) => bus.publish(name('probe'), 1, { headers: { a: 'b' } }),
  confirms: ({ bus, name }) => bus.publish(name('probe'), 1, { delivery: 'at-least-once' }),
  groups: ({ bus, name, group }) => bus.subscribe(name('probe'), () => {}, { group }),
  durableGroups: ({ bus, name, group }) => bus.declare(name('probe'), { group }),
  exclusive: ({ bus, name, group }) => bus.subscribe(name('probe'), () => {}, { group, exclusive: true }),
  replay: ({ bus, name }) => bus.subscribe(name('probe'), () => {}, { from: 'earliest' }),
  retain: ({ bus, name }) => bus.publish(name('probe'), 1, { retain: true }),
  ttl: ({ bus, name }) => bus.publish(name('probe'), 1, { ttl: 1000 }),
  requests: async ({ bus, name }) => {
    await fails(bus.request(name('probe')), 'UNSUPPORTED');
    await fails(bus.requestMany(name('probe')).toArray(), 'UNSUPPORTED');
    await bus.respond(name('probe'), () => 1);
  },
} satisfies Partial<Record<keyof Capabilities, (t: TestContext) => Promise<unknown>>>;

/** Asserts that `work` rejects with this code, and returns the error. */
export async function fails(work: Promise<unknown>, code: ErrorCode): Promise<MessagingError> {
  const error = await work.then(
    () => assert.fail(`Expected ${code}, but the call succeeded.`),
    (thrown: unknown) => thrown,
  );
  assert.ok(error instanceof MessagingError, `Expected ${code}, got ${error}`);
  assert.equal(error.code, code, `Expected ${code}, got ${error.code}: ${error.message}`);
  return error;
}

export const range = (count: number): number[] => Array.from({ length: count }, (_, index) => index);
export const dataOf = (messages: readonly Message[]): unknown[] => messages.map(({ data }) => data);
export const ascending = (numbers: Iterable<unknown>): number[] => [...(numbers as number[])].sort((a, b) => a - b);

/** One test's buses and names. It closes them all, and fails the test over a background error that it did not expect. */
export class TestContext {
  /** Connected before the test starts, under a stable client id. */
  bus!: Bus;
  readonly prefix = `t${randomBytes(5).toString('hex')}`;
  readonly group = `${this.prefix}-group`;
  readonly errors: MessagingError[] = [];
  readonly patience: number;
  readonly #target: ConformanceTarget;
  readonly #spies = new Map<Bus, SpyAdapter>();
  readonly #expected = new Set<ErrorCode>();

  static async run(target: ConformanceTarget, body: (t: TestContext) => Promise<void>): Promise<void> {
    const t = new TestContext(target);
    try {
      t.bus = await t.connectAs('main');
      await body(t);
      const surprises = t.errors.filter(({ code }) => !t.#expected.has(code));
      assert.deepEqual(surprises.map(String), [], 'Errors were reported in the background.');
    } finally {
      await Promise.all([...t.#spies.keys()].map((bus) => bus.close({ timeout: 1000 })));
    }
  }

  private constructor(target: ConformanceTarget) {
    this.#target = target;
    this.patience = target.patience ?? 20_000;
  }

  get capabilities(): Capabilities {
    return this.bus.status().capabilities;
  }

  /** Publish options under which order holds on every broker, one with partitions included. */
  get inOrder(): PublishOptions {
    return this.capabilities.headers ? { key: 'in-order' } : {};
  }

  /** A channel or pattern that no other test uses. */
  readonly name = (suffix: string): string => `${this.prefix}/${suffix}`;

  async connect(options: ConnectOptions = {}): Promise<Bus> {
    const spy = new SpyAdapter(this.#target.adapter());
    const reconnect = { delay: 20, maxDelay: 200 };
    const bus = await connect(spy.adapter, { reconnect, ...this.#target.options, ...options });
    bus.on('error', (error) => this.errors.push(error));
    this.#spies.set(bus, spy);
    return bus;
  }

  /** Connects under a stable client id: the same `who` is the same client coming back. */
  connectAs(who: string): Promise<Bus> {
    return this.connect({ clientId: `${this.prefix}-${who}` });
  }

  spy(bus: Bus): SpyAdapter {
    return this.#spies.get(bus) as SpyAdapter;
  }

  cut(bus: Bus): void {
    this.expect('CONNECTION');
    this.spy(bus).cut();
  }

  async reconnect(bus: Bus): Promise<void> {
    this.spy(bus).allowReconnect();
    await this.restored(bus);
  }

  restored(bus: Bus): Promise<void> {
    return this.until('the bus has reconnected', () => {
      const { state, subscriptions } = bus.status();
      return state === 'connected' && subscriptions.every((one) => one.state === 'active');
    });
  }

  /** Allows background errors with these codes. */
  expect(...codes: ErrorCode[]): void {
    for (const code of codes) this.#expected.add(code);
  }

  /** Whether the adapter lacks one of these. If so, it has been shown to say `UNSUPPORTED`. */
  async lacks(...needed: (keyof typeof PROBES)[]): Promise<boolean> {
    const missing = needed.find((capability) => !this.capabilities[capability]);
    if (missing) await fails(PROBES[missing](this), 'UNSUPPORTED');
    return missing !== undefined;
  }

  /** Subscribes, and returns the array that the messages will arrive in. */
  async collect(pattern: string, options?: SubscribeOptions, bus = this.bus): Promise<Message[]> {
    const messages: Message[] = [];
    await bus.subscribe(pattern, (message) => messages.push(message), options);
    return messages;
  }

  /** Publishes the values at once, in order. */
  async publishAll(channel: string, values: readonly unknown[], bus = this.bus): Promise<void> {
    await Promise.all(values.map((value) => bus.publish(channel, value, this.inOrder)));
  }

  async until(what: string, holds: () => unknown): Promise<void> {
    const deadline = Date.now() + this.patience;
    while (!holds()) {
      assert.ok(
        Date.now() < deadline,
        `Gave up waiting until ${what}. Reported: ${this.errors.join('; ') || 'nothing'}`,
      );
      await sleep(5);
    }
  }

  /** Waits until `items` has that many, and returns it. */
  async arrived<T>(items: T[], count: number): Promise<T[]> {
    await this.until(`${count} have arrived`, () => items.length >= count).catch((error: Error) => {
      assert.fail(`Only ${items.length} arrived. ${error.message}`);
    });
    return items;
  }

  /** Takes a message to the broker and back, so that what was wrongly on its way has had the time to show. */
  async roundTrip(): Promise<void> {
    const channel = `${this.prefix}-echo`;
    let echoed = false;
    const subscription = await this.bus.subscribe(channel, () => {
      echoed = true;
    });
    await this.bus.publish(channel, 0);
    await this.until('the echo is back', () => echoed);
    await subscription.close();
  }
}
