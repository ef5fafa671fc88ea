import mqttjs from 'mqtt';
import mqttPacket from 'mqtt-packet';
import { onTestFinished } from 'vitest';
import { startProxy } from '../../support/harness/index.js';

/** A plain MQTT.js client, as a third-party program would use. `received` collects its packets. */
export async function thirdPartyClient(url, ...filters) {
  const client = await mqttjs.connectAsync(url, { protocolVersion: 5, reconnectPeriod: 0 });
  const received = [];
  client.on('message', (_topic, _payload, packet) => received.push(packet));
  onTestFinished(() => client.endAsync(true));
  if (filters.length > 0) await client.subscribeAsync(filters, { qos: 2 });
  return Object.assign(client, { received });
}

/** A proxy that lists the MQTT packets passing through it, each with `direction` and `connection`. */
export async function watchedProxy(broker, protocolVersion = 5) {
  const proxy = await startProxy(broker);
  onTestFinished(() => proxy.close());
  const [packets, parsers] = [[], new Map()];
  proxy.watch((bytes, direction, connection) => {
    const key = `${direction} ${connection}`;
    if (!parsers.has(key)) {
      const parser = mqttPacket.parser({ protocolVersion });
      parsers.set(
        key,
        parser.on('packet', (packet) => packets.push({ ...packet, direction, connection })),
      );
    }
    parsers.get(key).parse(bytes);
  });
  const sent = (cmd) => packets.filter((packet) => packet.cmd === cmd && packet.direction === 'toBroker');
  return Object.assign(proxy, { packets, sent });
}

export const unique = () => `t${crypto.randomUUID().slice(0, 8)}`;
