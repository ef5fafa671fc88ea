import { execFile, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { createInterface } from 'node:readline';
import { promisify } from 'node:util';
import { Kafka, logLevel, Partitioners } from 'kafkajs';
import { connect } from 'patchbus';
import { kafka } from 'patchbus/kafka';
import { expect, vi } from 'vitest';
import { toolPath } from '../../support/harness/index.js';
import { whileProgressing } from '../../support/harness/progress.js';

export { dataOf, fails, range } from '../../../src/conformance/test-context.js';

export const sorted = (numbers) => [...numbers].sort((a, b) => a - b);
export const until = (holds) => vi.waitUntil(holds, { timeout: 40_000, interval: 10 });
/** For a check that costs a request to the broker. */
export const eventually = (check) => vi.waitFor(check, { timeout: 40_000, interval: 100 });
/** Fails when no further item has arrived for 40 s, however long they take in all. */
export async function arrived(items, count) {
  const [complete, progress] = [() => items.length >= count, () => items.length];
  if (await whileProgressing(complete, progress, 40_000)) return items;
  throw new Error(`Only ${items.length} of ${count} arrived.`);
}

/** One test's names, buses and programs. The test fails if a background error is left in `errors` at its end. */
export class Fixture {
  prefix = `t${randomBytes(5).toString('hex')}`;
  group = `${this.prefix}-group`;
  errors = [];
  warnings = [];
  #cleanups = [];

  static async run(broker, body) {
    const fixture = new Fixture(broker);
    try {
      await fixture.admin.connect();
      await body(fixture);
      if (fixture.errors.length > 0) throw new Error(`Reported in the background: ${fixture.errors.join('; ')}`);
    } finally {
      for (const cleanup of fixture.#cleanups.reverse()) await cleanup();
    }
  }

  constructor(broker) {
    this.broker = broker;
    this.address = `${broker.host}:${broker.port}`;
    // kafkajs's own clients are the independent check. Each fails for good once a topic that it has used is deleted.
    this.client = new Kafka({ brokers: [this.address], logLevel: logLevel.NOTHING, connectionTimeout: 20_000 });
    this.admin = this.client.admin();
    this.onCleanup(() => this.admin.disconnect());
  }

  channel = (suffix) => `${this.prefix}/${suffix}`;
  topic = (suffix) => `${this.prefix}.${suffix}`;

  onCleanup(cleanup) {
    this.#cleanups.push(cleanup);
  }

  async bus(options, connectOptions) {
    const quick = { url: this.broker.url, metadataInterval: 200, heartbeatInterval: 100 };
    const reconnect = { delay: 20, maxDelay: 200 };
    const logger = { warn: (text) => this.warnings.push(text), error: (text) => this.errors.push(new Error(text)) };
    const bus = await connect(kafka({ ...quick, ...options }), { reconnect, logger, ...connectOptions });
    this.onCleanup(() => bus.close({ timeout: 1000 }));
    bus.on('error', (error) => this.errors.push(error));
    return bus;
  }

  async collect(bus, suffix, options) {
    const messages = [];
    await bus.subscribe(this.channel(suffix), (message) => messages.push(message), options);
    return messages;
  }

  /** Waits for a background error with this code, removes it from `errors` and returns it. */
  async reported(code) {
    const error = await until(() => this.errors.find((one) => one.code === code));
    this.errors.splice(this.errors.indexOf(error), 1);
    return error;
  }

  warned(pattern) {
    return until(() => this.warnings.find((text) => pattern.test(text)));
  }

  /** Removes every background error with this code from `errors`. */
  ignoreErrors(code) {
    this.errors = this.errors.filter((error) => error.code !== code);
  }

  /** The controller confirms a change before the broker knows of it, so this and the next two wait for the broker. */
  async createTopic(suffix, numPartitions = 1, config = {}, more = {}) {
    const configEntries = Object.entries(config).map(([name, value]) => ({ name, value: String(value) }));
    const topics = [{ topic: this.topic(suffix), numPartitions, configEntries, ...more }];
    await this.admin.createTopics({ topics, waitForLeaders: false });
    await eventually(() => this.partitions(this.topic(suffix)));
  }

  async growTopic(topic, count) {
    await this.admin.createPartitions({ topicPartitions: [{ topic, count }] });
    await eventually(async () => expect(await this.partitions(topic)).toHaveLength(count));
  }

  async deleteTopic(suffix) {
    await this.admin.deleteTopics({ topics: [this.topic(suffix)] });
    await eventually(async () => {
      if ((await this.admin.listTopics()).includes(this.topic(suffix))) throw new Error('The topic is still there.');
    });
  }

  async partitions(topic) {
    return (await this.admin.fetchTopicMetadata({ topics: [topic] })).topics[0].partitions;
  }

  async topics() {
    return (await this.admin.listTopics()).filter((topic) => topic.startsWith(this.prefix)).sort();
  }

  async groups() {
    const { groups } = await this.admin.listGroups();
    return groups
      .map(({ groupId }) => groupId)
      .filter((groupId) => groupId.includes(this.prefix))
      .sort();
  }

  /** The group's offsets in a topic, by partition. */
  async committed(suffix, groupId = this.group) {
    const [{ partitions }] = await this.admin.fetchOffsets({ groupId, topics: [this.topic(suffix)] });
    return partitions.sort((a, b) => a.partition - b.partition).map(({ offset }) => Number(offset));
  }

  /** Writes JSON values to one partition, as one batch. */
  write(suffix, partition, values) {
    const messages = values.map((value) => ({ partition, value: JSON.stringify(value) }));
    return this.send(suffix, messages);
  }

  async send(suffix, messages, more) {
    const retry = { retries: 12, initialRetryTime: 20 };
    const producer = this.client.producer({ createPartitioner: Partitioners.DefaultPartitioner, retry });
    await producer.connect();
    const topic = this.topic(suffix);
    const receipts = await producer.send({ topic, messages, ...more }).finally(() => producer.disconnect());
    // kafkajs drops the messages for a partition that it does not know, and resolves.
    const written = receipts.map(({ partition }) => partition);
    const dropped = messages.find(({ partition }) => partition !== undefined && !written.includes(partition));
    if (dropped) throw new Error(`Nothing was written to partition ${dropped.partition} of ${topic}.`);
  }

  /** Runs kcat to its end, and returns its lines. */
  async kcat(args, input = '') {
    const running = promisify(execFile)(toolPath('kcat'), ['-b', this.address, '-q', ...args], {
      timeout: 50_000,
    });
    running.child.stdin.end(input);
    return (await running).stdout.split('\n').filter(Boolean);
  }

  /** Starts a program that ends with the test at the latest. */
  start(file, args) {
    const child = spawn(file, args);
    this.onCleanup(() => child.kill('SIGKILL'));
    const program = { child, lines: [], stderr: '', exited: new Promise((resolve) => child.on('close', resolve)) };
    createInterface({ input: child.stdout }).on('line', (line) => program.lines.push(line));
    child.stderr.setEncoding('utf8').on('data', (text) => {
      program.stderr += text;
    });
    return program;
  }

  startJava(name, ...args) {
    const flags = ['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC', '-cp', this.broker.classPath];
    return this.start(toolPath('java'), [...flags, `test/adapters/kafka/programs/${name}.java`, this.address, ...args]);
  }

  startProgram(name, ...args) {
    return this.start(process.execPath, ['--import', 'tsx', `test/adapters/kafka/programs/${name}.ts`, ...args]);
  }
}
