import { once } from 'node:events';
import mqttPacket from 'mqtt-packet';
import { thirdPartyClient } from './fixture.js';

const V5 = { protocolVersion: 5 };
const USER_PROPERTY = 0x26;
const sized = (text) => {
  const bytes = Buffer.from(text);
  return Buffer.concat([Buffer.of(bytes.length >> 8, bytes.length & 255), bytes]);
};
const varint = (n) => (n < 128 ? Buffer.of(n) : Buffer.concat([Buffer.of((n & 127) | 128), varint(n >> 7)]));

/** The bytes of a list of user properties. MQTT.js holds them in an object, which loses their order. */
export const userPropertyBytes = (list) =>
  Buffer.concat(list.flatMap(([name, value]) => [Buffer.of(USER_PROPERTY), sized(name), sized(value)]));

/** Where the variable-length integer at `at` ends, and its value. */
function readVarint(bytes, at) {
  if (!(bytes[at] >= 128)) return [at + 1, bytes[at]];
  const [end, rest] = readVarint(bytes, at + 1);
  return [end, (bytes[at] & 127) + rest * 128];
}

/** A QoS 0 PUBLISH as MQTT.js encodes it, with `list` added to its properties. */
function encode(topic, { payload, properties, list }) {
  const plain = mqttPacket.generate({ cmd: 'publish', topic, payload, properties }, V5);
  const [start, length] = readVarint(plain, readVarint(plain, 1)[0] + sized(topic).length);
  const all = Buffer.concat([plain.subarray(start, start + length), userPropertyBytes(list)]);
  const rest = Buffer.concat([sized(topic), varint(all.length), all, payload]);
  return Buffer.concat([Buffer.of(0x30), varint(rest.length), rest]);
}

/** An MQTT.js client that also writes user properties in any order, and keeps the bytes of each PUBLISH in `frames`. */
export async function wireClient(url, ...filters) {
  const client = await thirdPartyClient(url, ...filters);
  const frames = [];
  let unread = Buffer.alloc(0);
  client.stream.on('data', (chunk) => {
    unread = Buffer.concat([unread, chunk]);
    for (let [start, length] = readVarint(unread, 1); start + length <= unread.length; ) {
      if (unread[0] >> 4 === 3) frames.push(unread.subarray(0, start + length));
      unread = unread.subarray(start + length);
      [start, length] = readVarint(unread, 1);
    }
  });
  const write = async (topic, messages) => {
    const flushed = client.stream.write(Buffer.concat(messages.map((message) => encode(topic, message))));
    if (!flushed) await once(client.stream, 'drain');
  };
  return Object.assign(client, { frames, write });
}
