import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import kafkajs, { type KafkaConfig, type KafkaMessage, type Producer } from 'kafkajs';
import { type Contender, Correlator, fromJson, toJson } from '../contender.js';

/** Sets TCP no-delay, which kafkajs does not. */
export function kafkaConfig(url: string): KafkaConfig {
  return {
    brokers: [new URL(url).host],
    logLevel: kafkajs.logLevel.NOTHING,
    socketFactory: ({ host, port, onConnect }) => connect({ host, port, noDelay: true }, onConnect),
  };
}

export const producerConfig = { createPartitioner: kafkajs.Partitioners.DefaultPartitioner };

export async function createTopics(url: string, ...names: string[]): Promise<void> {
  const admin = new kafkajs.Kafka(kafkaConfig(url)).admin();
  await admin.createTopics({ topics: names.map((topic) => ({ topic })), waitForLeaders: false });
  // kafkajs's `waitForLeaders` fails on a topic that the broker does not know yet, so poll instead.
  while (!(await admin.fetchTopicOffsets(names.at(-1) as string).catch(() => undefined))) await sleep(50);
  await admin.disconnect();
}

async function producer(url: string): Promise<Producer> {
  const opened = new kafkajs.Kafka(kafkaConfig(url)).producer(producerConfig);
  await opened.connect();
  return opened;
}

async function consume(url: string, topic: string, handle: (messages: KafkaMessage[]) => unknown): Promise<void> {
  await createTopics(url, topic);
  const consumer = new kafkajs.Kafka(kafkaConfig(url)).consumer({ groupId: topic });
  await consumer.subscribe({ topics: [topic], fromBeginning: true });
  await consumer.run({ eachBatch: async ({ batch }) => void (await handle(batch.messages)) });
}

/** `acks=all` and one `send` for each message. The consumer takes whole batches, and commits after each. */
export const rawKafka: Contender = {
  async events({ url, name }, receive) {
    await consume(url, name, (messages) => messages.map(({ value }) => receive(fromJson(value))));
    const sender = await producer(url);
    return (data) => sender.send({ topic: name, messages: [{ value: toJson(data) }] });
  },
  async requests({ url, name }) {
    const [requester, responder, calls] = [await producer(url), await producer(url), new Correlator()];
    await consume(url, name, (requests) => {
      const messages = requests.map(({ value, headers }) => ({ value: toJson(fromJson(value)), headers }));
      return responder.send({ topic: `${name}-replies`, messages });
    });
    await consume(url, `${name}-replies`, (replies) =>
      replies.map(({ headers, value }) => calls.resolve(headers?.id, value)),
    );
    return (data) =>
      calls.request((id, failed) => {
        requester.send({ topic: name, messages: [{ value: toJson(data), headers: { id } }] }).catch(failed);
      });
  },
};

/** What is published during one `send` goes into the next, which keeps the order. */
export const batchedKafka: Contender = {
  async events({ url, name }, receive) {
    await consume(url, name, (messages) => messages.map(({ value }) => receive(fromJson(value))));
    const sender = await producer(url);
    let open: { messages: { value: Buffer }[]; bytes: number; sent: Promise<unknown> } | undefined;
    let latest: Promise<unknown> = Promise.resolve();
    return (data) => {
      const value = toJson(data);
      // The broker takes 1 MB in a batch.
      if (!open || open.bytes + value.length > 900_000) {
        const messages: { value: Buffer }[] = [];
        latest = latest
          .then(() => new Promise(setImmediate))
          .then(() => {
            if (open?.messages === messages) open = undefined;
            return sender.send({ topic: name, messages });
          });
        open = { messages, bytes: 0, sent: latest };
      }
      open.messages.push({ value });
      open.bytes += value.length;
      return open.sent;
    };
  },
};
