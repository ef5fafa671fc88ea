import { type ConfirmChannel, type ConsumeMessage, connect } from 'amqplib';
import { type Contender, Correlator, fromJson, toJson } from '../contender.js';

const EXCHANGE = 'amq.topic';
const REPLY_TO = 'amq.rabbitmq.reply-to';

async function open(url: string): Promise<ConfirmChannel> {
  return (await connect(url, { noDelay: true })).createConfirmChannel();
}

async function consume(
  channel: ConfirmChannel,
  key: string,
  { durable, prefetch }: { durable: boolean; prefetch: number },
  handle: (message: ConsumeMessage) => void,
): Promise<void> {
  const { queue } = await channel.assertQueue(durable ? key : '', { durable, exclusive: !durable });
  await channel.bindQueue(queue, EXCHANGE, key);
  await channel.prefetch(prefetch);
  await channel.consume(queue, (message) => {
    if (!message) return;
    handle(message);
    channel.ack(message);
  });
}

/** Confirms, persistent events and an acknowledgement after each handler, with no-delay and patchbus's prefetch. */
export const rawAmqp: Contender = {
  async events({ url, name, durable }, receive) {
    const sender = await open(url);
    await consume(await open(url), name, { durable, prefetch: 100 }, ({ content }) => receive(fromJson(content)));
    return (data) =>
      new Promise<void>((resolve, reject) => {
        sender.publish(EXCHANGE, name, toJson(data), { persistent: true }, (error) =>
          error ? reject(error) : resolve(),
        );
      });
  },
  async requests({ url, name }) {
    const [requester, responder, calls] = [await open(url), await open(url), new Correlator()];
    await consume(responder, name, { durable: false, prefetch: 200 }, ({ content, properties }) => {
      responder.publish('', properties.replyTo, toJson(fromJson(content)), { correlationId: properties.correlationId });
    });
    const onReply = (reply: ConsumeMessage | null) =>
      reply && calls.resolve(reply.properties.correlationId, reply.content);
    await requester.consume(REPLY_TO, onReply, { noAck: true });
    return (data) =>
      calls.request((correlationId, failed) => {
        requester.publish(EXCHANGE, name, toJson(data), { replyTo: REPLY_TO, correlationId, mandatory: true }, failed);
      });
  },
};
