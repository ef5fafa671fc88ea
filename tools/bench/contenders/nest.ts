import 'reflect-metadata';
import type { Socket } from 'node:net';
import { Logger } from '@nestjs/common';
import {
  ClientKafka,
  ClientMqtt,
  type ClientProxy,
  ClientRMQ,
  MqttRecordBuilder,
  type RmqContext,
  ServerKafka,
  ServerMqtt,
  ServerRMQ,
} from '@nestjs/microservices';
import type { MqttClient } from 'mqtt';
import { lastValueFrom, NEVER } from 'rxjs';
import type { Contender, Payload, RunConfig } from '../contender.js';
import { createTopics, kafkaConfig, producerConfig } from './raw-kafka.js';

Logger.overrideLogger(['error']);

function transport({
  broker,
  url,
  name,
  durable,
}: RunConfig): [ServerMqtt | ServerRMQ | ServerKafka, ClientMqtt | ClientRMQ | ClientKafka] {
  if (broker === 'mqtt') {
    const options = { url, protocolVersion: 5, subscribeOptions: { qos: 1 } } as const;
    const session = { clientId: name, clean: false, properties: { sessionExpiryInterval: 600 } };
    return [new ServerMqtt({ ...options, ...(durable && session) }), new ClientMqtt(options)];
  }
  if (broker === 'amqp') {
    const socketOptions = { connectionOptions: { noDelay: true } } as object;
    const options = { urls: [url], queue: name, queueOptions: { durable }, persistent: true, socketOptions };
    return [new ServerRMQ({ ...options, noAck: false, prefetchCount: 100 }), new ClientRMQ(options)];
  }
  const options = { client: kafkaConfig(url), consumer: { groupId: name }, producer: producerConfig } as object;
  const subscribe = { fromBeginning: true };
  return [new ServerKafka({ ...options, subscribe }), new ClientKafka({ ...options, subscribe })];
}

/** The transport classes alone, without the application's pipes, guards and interceptors. */
async function open(config: RunConfig, isEvent: boolean, handle: (data: Payload) => unknown) {
  const { broker, url, name } = config;
  if (broker === 'kafka') await createTopics(url, name, `${name}.reply`);
  const [server, typed] = transport(config);
  const client = typed as unknown as ClientProxy;
  const handler = async (data: Payload, context: RmqContext): Promise<unknown> => {
    const result = handle(data);
    if (broker === 'amqp') context.getChannelRef().ack(context.getMessage());
    return result;
  };
  server.addHandler(name, handler, isEvent);
  await new Promise((resolve, reject) => server.listen((error?: unknown) => (error ? reject(error) : resolve(0))));
  if (client instanceof ClientKafka && !isEvent) client.subscribeToResponseOf(name);
  await client.connect();
  if (broker !== 'mqtt') return { client, wrap: (data: Payload): unknown => data };
  for (const end of [server, client]) (end.unwrap<MqttClient>().stream as unknown as Socket).setNoDelay(true);
  return { client, wrap: (data: Payload): unknown => new MqttRecordBuilder(data).setQoS(1).build() };
}

export const nest: Contender = {
  async events(config, receive) {
    const { client, wrap } = await open(config, true, receive);
    return (data) => lastValueFrom(client.emit(config.name, wrap(data)), { defaultValue: undefined });
  },
  async requests(config, inFlight) {
    const { client, wrap } = await open(config, false, (data) => (data.seq < 0 ? NEVER : data));
    // Keep one request open: on MQTT, NestJS unsubscribes whenever none is, which can lose a concurrent reply.
    if (config.broker === 'mqtt' && inFlight > 1) client.send(config.name, wrap({ seq: -1 })).subscribe();
    return (data) => lastValueFrom(client.send(config.name, wrap(data)));
  },
};
