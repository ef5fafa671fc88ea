import type { Socket } from 'node:net';
import mqtt, { type IClientOptions, type MqttClient } from 'mqtt';
import { type Contender, Correlator, fromJson, toJson } from '../contender.js';

async function open(url: string, options: IClientOptions = {}): Promise<MqttClient> {
  const client = await mqtt.connectAsync(url, { protocolVersion: 5, ...options });
  (client.stream as unknown as Socket).setNoDelay(true);
  return client;
}

/** QoS 1 with no-delay. It sends PUBACK whether or not the handler has finished. */
export const rawMqtt: Contender = {
  async events({ url, name, durable }, receive) {
    const session = { clientId: name, clean: false, properties: { sessionExpiryInterval: 600 } };
    const [sender, receiver] = [await open(url), await open(url, durable ? session : {})];
    receiver.on('message', (_topic, body) => receive(fromJson(body)));
    await receiver.subscribeAsync(durable ? `$share/${name}/${name}` : name, { qos: 1 });
    return (data) => sender.publishAsync(name, toJson(data), { qos: 1 });
  },
  async requests({ url, name }) {
    const [requester, responder, calls] = [await open(url), await open(url), new Correlator()];
    const responseTopic = `${name}-replies`;
    responder.on('message', (_topic, body, { properties = {} }) => {
      const reply = { qos: 1, properties: { correlationData: properties.correlationData } } as const;
      responder.publish(properties.responseTopic as string, toJson(fromJson(body)), reply);
    });
    requester.on('message', (_topic, body, { properties }) => calls.resolve(properties?.correlationData, body));
    await responder.subscribeAsync(`$share/responders/${name}`, { qos: 1 });
    await requester.subscribeAsync(responseTopic, { qos: 1 });
    return (data) =>
      calls.request((id, failed) => {
        const properties = { responseTopic, correlationData: Buffer.from(id) };
        requester.publish(name, toJson(data), { qos: 1, properties }, failed);
      });
  },
};
