import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type {
  Adapter,
  Bus,
  Capabilities,
  ConnectOptions,
  ErrorCode,
  Message,
  PublishOptions,
  SubscribeOptions,
} from '../index.js';
import { connect, MessagingError } from '../index.js';
import { SpyAdapter } from './spy-adapter.js';

/** What the suite runs against. */
export interface ConformanceTarget {
  readonly name: string;
  /** Every adapter that it returns must reach the same broker. If that has partitions, give topics at least two. */
  adapter(): Adapter;
  /** What its connections can do, given a stable `clientId`. Each case's name then says which capability is lacking. */
  readonly capabilities?: Capabilities;
  /** For every connection, such as `tls`. */
  readonly options?: ConnectOptions;
  /** How long a wait goes on while no connection makes progress. Default: 20 s. */
  readonly patience?: number;
  /** An adapter for an address where nothing listens. Without it, that case is skipped. */
  unreachable?(): Adapter | Promise<Adapter>;
  /** An adapter with this wrong password. Without it, that case is skipped. */
  withPassword?(password: string): Adapter;
  /** Stops the broker gracefully and starts it again. Without it, that case is skipped. */
  restart?(): Promise<void>;
  /** Runs the case that keeps 80 MB of publishes in flight for some seconds. Without it, that case is skipped. */
  readonly flood?: boolean;
  /** Returns the reason for leaving out the case with this name, or `undefined` to run it. */
  skip?(name: string): string | undefined;
}

/** Options for a call that its own timeout must not end. Pass the call to `wait`, which watches for progress. */
export const NO_TIMEOUT = { timeout: 600_000 };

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

/** One case's buses and channel names. `run` closes the buses, and fails the case on an unexpected background error. */
export class TestContext {
  /** Connected before the case starts, under a stable client id. */
  bus!: Bus;
  readonly prefix = `t${randomBytes(5).toString('hex')}`;
  readonly group = `${this.prefix}-group`;
  readonly errors: MessagingError[] = [];
  readonly warnings: string[] = [];
  readonly patience: number;
  readonly #target: ConformanceTarget;
  readonly #spies = new Map<Bus, SpyAdapter>();
  readonly #expected = new Set<ErrorCode>();

  static async run(target: ConformanceTarget, body: (t: TestContext) => Promise<void>): Promise<void> {
    const t = new TestContext(target);
    try {
      t.bus = await t.connectAs('main');
      await body(t);
      const unexpected = t.errors.filter(({ code }) => !t.#expected.has(code));
      assert.deepEqual(unexpected.map(String), [], 'Errors were reported in the background.');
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

  /** A channel or pattern that no other case uses. */
  readonly name = (suffix: string): string => `${this.prefix}/${suffix}`;

  async connect(options: ConnectOptions = {}): Promise<Bus> {
    const spy = new SpyAdapter(this.#target.adapter());
    const reconnect = { delay: 20, maxDelay: 200 };
    const connectTimeout = Math.max(this.patience, 10_000);
    const logger = { warn: (text: string) => this.warnings.push(text), error: console.error };
    const bus = await connect(spy.adapter, { reconnect, connectTimeout, logger, ...this.#target.options, ...options });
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

  /** Subscribes, and returns the array that the messages will arrive in. */
  async collect(pattern: string, options?: SubscribeOptions, bus = this.bus): Promise<Message[]> {
    const messages: Message[] = [];
    await bus.subscribe(pattern, (message) => messages.push(message), options);
    return messages;
  }

  /** Publishes the values at once, in order. */
  async publishAll(channel: string, values: readonly unknown[], bus = this.bus): Promise<void> {
    const publishes = values.map((value) => bus.publish(channel, value, { ...this.inOrder, ...NO_TIMEOUT }));
    await this.wait('the publishes are confirmed', Promise.all(publishes));
  }

  /** Resolves to the reply's data. */
  async request(channel: string, data: unknown): Promise<unknown> {
    return (await this.wait('the reply has arrived', this.bus.request(channel, data, NO_TIMEOUT))).data;
  }

  /** Fails once `patience` has passed without progress, so a slow machine makes a wait longer but does not fail it. */
  async until(what: string, holds: () => unknown): Promise<void> {
    const start = Date.now();
    while (!holds()) {
      const latest = Math.max(start, ...[...this.#spies.values()].map(({ progressAt }) => progressAt));
      if (Date.now() - latest >= this.patience) {
        const reported = this.errors.join('; ') || 'no errors';
        assert.fail(`Gave up waiting until ${what}: no progress for ${this.patience} ms. Reported: ${reported}`);
      }
      await sleep(5);
    }
  }

  /** Settles as `work` does, unless `until` would give up first. */
  async wait<T>(what: string, work: Promise<T>): Promise<T> {
    let settled = false;
    await Promise.race([work.finally(() => (settled = true)), this.until(what, () => settled)]);
    return work;
  }

  /** Waits until `items` has that many, and returns it. */
  async arrived<T>(items: T[], count: number): Promise<T[]> {
    await this.until(`${count} have arrived`, () => items.length >= count).catch((error: Error) => {
      assert.fail(`Only ${items.length} arrived. ${error.message}`);
    });
    return items;
  }

  /** Sends a message through the broker, so that any message that was wrongly delivered has had time to arrive. */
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
