import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect as connectRaw } from 'amqplib';
import { connect } from 'patchbus';
import { amqp } from 'patchbus/amqp';
import { serve } from 'patchbus/gateway';
import { expect } from 'vitest';
import { startProxy } from '../../support/harness/index.js';

export const range = (count) => Array.from({ length: count }, (_, index) => index);
export const dataOf = (messages) => messages.map(({ data }) => data);
export async function until(holds) {
  const deadline = Date.now() + 30_000;
  while (!(await holds())) {
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${holds}`);
    await sleep(5);
  }
}

export async function arrived(items, count) {
  await until(() => items.length >= count);
  return items;
}

export async function fails(work, code, text = /./) {
  const error = await work.then(
    () => expect.unreachable(`Expected ${code}`),
    (thrown) => thrown,
  );
  expect(error).toMatchObject({ code, message: expect.stringMatching(text) });
  return error;
}

/** One test's buses, amqplib channels and proxies. A background error fails the test unless `reported` expects it. */
export class Fixture {
  id = `t${randomBytes(5).toString('hex')}`;
  errors = [];
  warnings = [];
  createAdapter = amqp;
  #cleanups = [];

  constructor(broker) {
    this.broker = broker;
  }

  /** Runs one test with this fixture, and cleans up after it. */
  async run(body) {
    try {
      await body(this);
      expect(this.errors.map(String)).toEqual([]);
    } finally {
      for (const cleanup of this.#cleanups.reverse()) await cleanup();
    }
  }

  /** Every user's password is `secret`. */
  url(user, vhost = '') {
    return `amqp://${user}:secret@${this.broker.host}:${this.broker.port}/${vhost}`;
  }

  async bus(options = {}, connectOptions = {}) {
    return this.#open(this.createAdapter({ url: this.broker.url, ...options }), connectOptions);
  }

  async #open(adapter, connectOptions = {}) {
    const logger = { warn: (text) => this.warnings.push(text), error: console.error };
    const bus = await connect(adapter, { reconnect: { delay: 20, maxDelay: 200 }, logger, ...connectOptions });
    bus.on('error', (error) => this.errors.push(error));
    this.after(() => bus.close({ timeout: 1000 }));
    return bus;
  }

  /** A bus that reaches the broker through a gateway on `bus`. */
  async clientOf(bus) {
    const gateway = await serve(bus, { authenticate: () => 'anybody' });
    this.after(() => gateway.close({ timeout: 0 }));
    return this.#open(gateway.url);
  }

  /** The adapter without a bus, through its contract. */
  async connection(options = {}) {
    const counts = { altered: 0 };
    const connection = await amqp({ url: this.broker.url, ...options }).connect({
      clientId: this.id,
      signal: new AbortController().signal,
      connectTimeout: 10_000,
      credentials: async () => undefined,
      lost: (cause) => this.errors.push(cause),
      report: (error) => this.errors.push(error),
      warn: (text, details) => {
        this.warnings.push(text);
        counts.altered += details?.altered ?? 0;
      },
    });
    this.after(() => connection.close());
    const consume = async (spec) => {
      const [deliveries, losses] = [[], []];
      const defaults = {
        role: 'subscriber',
        exclusive: false,
        from: 'latest',
        prefetch: 100,
        acknowledge: true,
        memo: {},
      };
      const receiver = { deliver: (delivery) => deliveries.push(delivery), lost: (cause) => losses.push(cause) };
      return { deliveries, losses, consumer: await connection.consume({ ...defaults, ...spec }, receiver) };
    };
    return { connection, consume, counts };
  }

  async raw(url = this.broker.url) {
    const model = await connectRaw(url, { noDelay: true });
    model.on('error', () => {});
    this.after(() => model.close().catch(() => {}));
    return (await model.createConfirmChannel()).on('error', () => {});
  }

  async proxy() {
    const proxy = await startProxy(this.broker);
    this.after(() => proxy.close());
    return proxy;
  }

  after(cleanup) {
    this.#cleanups.push(cleanup);
  }

  async collect(bus, pattern, options) {
    const messages = [];
    await bus.subscribe(pattern, (message) => messages.push(message), options);
    return messages;
  }

  /** What a plain amqplib consumer gets from a queue of its own, bound with `key` if one is given. */
  async consumeRaw(key, exchange = 'amq.topic') {
    const channel = await this.raw();
    const { queue } = await channel.assertQueue('', { exclusive: true, durable: false });
    if (key) await channel.bindQueue(queue, exchange, key);
    const messages = [];
    await channel.consume(queue, (message) => messages.push(message), { noAck: true });
    return { channel, queue, messages };
  }

  async exists(queue) {
    return (await this.raw()).checkQueue(queue).then(
      () => true,
      () => false,
    );
  }

  /** Waits for a matching background error, then removes and returns all that match. */
  async reported(code, text = /./) {
    const fits = (error) => error.code === code && text.test(error.message);
    await until(() => this.errors.some(fits));
    const matching = this.errors.filter(fits);
    this.errors = this.errors.filter((error) => !fits(error));
    return matching;
  }

  warned(text) {
    return until(() => this.warnings.some((warning) => text.test(warning)));
  }

  restored(bus) {
    return until(() => {
      const { state, subscriptions } = bus.status();
      return state === 'connected' && subscriptions.every((one) => one.state === 'active');
    });
  }
}
