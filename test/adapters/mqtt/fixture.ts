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

/** An adapter's connection without a bus. `reports` gathers its reports and warnings, each with its details. */
export async function openConnection(adapter, whenDone = onTestFinished) {
  const reports = [];
  const connection = await adapter.connect({
    clientId: unique(),
    stableClientId: false,
    maxMessageBytes: 2 ** 24,
    connectTimeout: 20_000,
    signal: new AbortController().signal,
    credentials: async () => undefined,
    lost() {},
    report: ({ message }, details) => reports.push({ text: message, ...details }),
    warn: (text, details) => reports.push({ text, ...details }),
  });
  whenDone(() => connection.close());
  const send = (fields) => connection.send({ kind: 'event', confirm: true, body: Buffer.of(), headers: {}, ...fields });
  const consume = async (pattern, fields) => {
    const deliveries = [];
    const spec = { role: 'subscriber', pattern, from: 'latest', prefetch: 100, acknowledge: true, memo: {}, ...fields };
    const consumer = await connection.consume(spec, { deliver: (delivery) => deliveries.push(delivery), lost() {} });
    return { consumer, deliveries };
  };
  return { reports, send, consume };
}
