import fc from 'fast-check';
import mqttPacket from 'mqtt-packet';
import { expect, it } from 'vitest';
import { writePublish } from '../../../adapters/mqtt/codec/write-publish.js';
import { WriteBuffer } from '../../../adapters/shared/write-buffer.js';
import { failure } from '../../support/bus.js';

function written(write) {
  const chunks = [];
  const out = new WriteBuffer({ writable: true, write: (chunk) => chunks.push(chunk), cork() {}, uncork() {} });
  write(out);
  out.flush();
  return Buffer.concat(chunks);
}

const defined = (fields) => Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined));
const optional = (arbitrary) => fc.option(arbitrary, { nil: undefined });
const text = fc.string({ unit: fc.constantFrom(...'ab /"ü€🌍'), minLength: 1, maxLength: 200, size: 'large' });
const packets = fc.record({
  channel: text,
  // Around each length at which the encoding of lengths, or the way to the socket, changes.
  body: fc
    .tuple(fc.constantFrom(0, 60, 8150, 16_300, 70_000), fc.nat(100))
    .map(([base, more]) => Buffer.alloc(base + more, more)),
  headers: fc.dictionary(text, fc.oneof(text, fc.constant('')), { maxKeys: 3 }),
  id: optional(text),
  key: optional(text),
  contentType: optional(text),
  replyTo: optional(text),
  correlationId: optional(fc.uint8Array({ minLength: 1 }).map((bytes) => Buffer.from(bytes))),
  ttl: optional(fc.integer({ min: 1, max: 2 ** 31 - 1 })),
  retain: fc.boolean(),
  qos: fc.nat(2),
  messageId: fc.integer({ min: 1, max: 65_535 }),
});

function reference({ channel, body, qos, messageId, retain, ttl, id, key, ...packet }, v5) {
  const userProperties = defined({ ...packet.headers, 'message-id': id, 'message-key': key });
  const properties = defined({
    messageExpiryInterval: ttl && Math.ceil(ttl / 1000),
    contentType: packet.contentType,
    responseTopic: packet.replyTo,
    correlationData: packet.correlationId,
    userProperties: Object.keys(userProperties).length > 0 ? userProperties : undefined,
  });
  const publish = { cmd: 'publish', topic: channel, payload: body, qos, messageId, retain, dup: false, properties };
  return mqttPacket.generate(publish, { protocolVersion: v5 ? 5 : 4 });
}

it("writes the same bytes as MQTT.js's encoder", () => {
  const check = (batch, v5) => {
    const ours = written((out) => {
      for (const one of batch) writePublish(out, one, one.qos, one.messageId, { v5, maxPacketBytes: Infinity });
    });
    expect(ours.equals(Buffer.concat(batch.map((one) => reference(one, v5))))).toBe(true);
  };
  fc.assert(fc.property(fc.array(packets), fc.boolean(), check), { seed: 4, numRuns: 200 });
});

it.each([
  [{ headers: { a: 'x'.repeat(70_000) } }, 'TOO_LARGE'],
  [{ body: Buffer.alloc(100_001) }, 'TOO_LARGE'],
  [{ key: 'a\nb' }, 'UNSUPPORTED'],
])('writes nothing of a packet that it refuses (%#)', (fields, code) => {
  const packet = { channel: 'a', body: Buffer.alloc(1), headers: {}, ...fields };
  const refuse = (out) =>
    expect(() => writePublish(out, packet, 1, 1, { v5: true, maxPacketBytes: 100_000 })).toThrow(failure(code));
  expect(written(refuse)).toHaveLength(0);
});
