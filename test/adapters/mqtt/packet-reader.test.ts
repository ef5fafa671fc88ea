import { finished } from 'node:stream/promises';
import fc from 'fast-check';
import mqttPacket from 'mqtt-packet';
import { expect, it } from 'vitest';
import { PacketReader } from '../../../adapters/mqtt/codec/packet-reader.js';

const plain = (value) => JSON.parse(JSON.stringify(value));
// Few characters, so that names of equal length often collide in the cache of recent names.
const text = fc.string({ unit: fc.constantFrom(...'ae/ü€🌍\ufffd'), minLength: 1, maxLength: 120 });
const messageId = fc.integer({ min: 1, max: 65_535 });
const subscriptionId = fc.integer({ min: 1, max: 2 ** 28 - 1 });
const publishes = fc.record({
  cmd: fc.constant('publish'),
  topic: text,
  payload: fc
    .tuple(fc.constantFrom(0, 100, 16_300), fc.nat(100))
    .map(([base, more]) => Buffer.alloc(base + more, more)),
  qos: fc.nat(2),
  messageId,
  retain: fc.boolean(),
  dup: fc.boolean(),
  properties: fc.record(
    {
      payloadFormatIndicator: fc.boolean(),
      messageExpiryInterval: fc.integer({ min: 1, max: 2 ** 32 - 1 }),
      contentType: text,
      responseTopic: text,
      correlationData: fc.uint8Array({ minLength: 1 }).map((bytes) => Buffer.from(bytes)),
      subscriptionIdentifier: fc.oneof(subscriptionId, fc.array(subscriptionId, { minLength: 2 })),
      userProperties: fc.dictionary(text, fc.oneof(text, fc.array(text, { minLength: 2 })), { minKeys: 1, maxKeys: 3 }),
    },
    { requiredKeys: [] },
  ),
});
const packets = fc.oneof(
  publishes,
  fc.record({ cmd: fc.constantFrom('puback', 'pubrec'), messageId, reasonCode: fc.constantFrom(0, 0x10, 0x87) }),
  fc.record({ cmd: fc.constantFrom('pubcomp', 'pubrel'), messageId }),
  fc.constant({ cmd: 'pingresp' }),
);

function parsed(bytes, protocolVersion) {
  const found = [];
  mqttPacket
    .parser({ protocolVersion })
    .on('packet', (packet) => found.push(packet))
    .parse(bytes);
  return found;
}

/** The packets that a reader finds in these chunks, while its sink pauses it after every second one. */
async function read(chunks, protocolVersion = 5) {
  const found = [];
  const reader = new PacketReader(protocolVersion === 5, {
    publish(packet) {
      if (found.push(packet) % 2 === 0) return true;
      setImmediate(() => reader.resume());
      return false;
    },
    ack: (cmd, messageId, reasonCode) => found.push({ cmd, messageId, reasonCode }),
    other: (bytes, done) => setImmediate(() => found.push(...parsed(bytes, protocolVersion)) && done()),
  });
  for (const chunk of chunks) reader.write(chunk);
  await finished(reader.end());
  return found;
}

it("reads the same packets as MQTT.js's parser, in order, wherever the chunks break", async () => {
  const check = async (batch, protocolVersion, sizes) => {
    const bytes = Buffer.concat(batch.map((packet) => mqttPacket.generate(packet, { protocolVersion })));
    const chunks = [];
    for (let at = 0; at < bytes.length; at += chunks.at(-1).length) {
      chunks.push(bytes.subarray(at, at + sizes[chunks.length % sizes.length]));
    }
    const expected = parsed(bytes, protocolVersion).map((packet) => {
      const { cmd, messageId, reasonCode = 0 } = packet;
      return ['puback', 'pubrec', 'pubcomp'].includes(cmd) ? { cmd, messageId, reasonCode } : packet;
    });
    expect(expected).toHaveLength(batch.length);
    expect(plain(await read(chunks, protocolVersion))).toEqual(plain(expected));
  };
  const sizes = fc.array(fc.oneof(fc.integer({ min: 1, max: 3 }), fc.integer({ min: 4, max: 30_000 })), {
    minLength: 1,
  });
  const property = fc.asyncProperty(fc.array(packets, { maxLength: 6 }), fc.constantFrom(4, 5), sizes, check);
  await fc.assert(property, { seed: 5, numRuns: 150 });
});

it('keeps a user property named __proto__ as text', async () => {
  const properties = { userProperties: { ['__proto__']: 'x' } };
  const bytes = mqttPacket.generate({ cmd: 'publish', topic: 'a', payload: '', properties }, { protocolVersion: 5 });
  expect(Object.entries((await read([bytes]))[0].properties.userProperties)).toEqual([['__proto__', 'x']]);
});

it("skips a will's delay, which a broker may have left in", async () => {
  const [packet] = await read([Buffer.from('300e000161091800000005030001627a', 'hex')]);
  expect([packet.properties, String(packet.payload)]).toEqual([{ contentType: 'b' }, 'z']);
});

it.each([
  ['30 ff ff ff ff 01', /length is malformed/],
  ['36 04 00 01 61 00', /no QoS 3/],
  ['30 03 00 09 61', /runs past its end/],
  ['30 05 00 01 61 7f 00', /runs past its end/],
  ['30 09 00 01 61 03 03 00 02 61 61', /runs past its end/],
  ['30 07 00 01 61 03 23 00 01', /property 35/],
  ['40 01 00', /without a packet id/],
])('fails on the malformed packet %s, without reading into the next packet', async (hex, reason) => {
  const next = mqttPacket.generate({ cmd: 'publish', topic: 'b', payload: 'x'.repeat(200) }, { protocolVersion: 5 });
  await expect(read([Buffer.concat([Buffer.from(hex.replaceAll(' ', ''), 'hex'), next])])).rejects.toThrow(reason);
});
