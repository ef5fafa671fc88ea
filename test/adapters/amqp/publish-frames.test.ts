import fc from 'fast-check';
import { expect, it } from 'vitest';
import { toPublication } from '../../../adapters/amqp/message-mapping.js';
import { writePublish } from '../../../adapters/amqp/publish-frames.js';
import { WriteBuffer } from '../../../adapters/shared/write-buffer.js';
import { failure } from '../../support/bus.js';
import { Args, defs, makeBodyFrame } from './amqplib-codec.js';

const settings = { exchange: 'amq.topic', persistent: true, sendTo: new Map() };

/** Each write to the socket. */
function written(write) {
  const writes = [];
  const out = new WriteBuffer({
    writable: true,
    cork: () => writes.push([]),
    write: (chunk) => writes.at(-1).push(chunk),
    uncork() {},
  });
  write(out);
  out.flush();
  return writes.map((chunks) => Buffer.concat(chunks));
}

const optional = (arbitrary) => fc.option(arbitrary, { nil: undefined });
const letters = fc.constantFrom(...'ab /"ü€🌍');
const short = fc.oneof(fc.string({ unit: letters, maxLength: 63, size: 'max' }), fc.constant('x'.repeat(255)));
const packets = fc.record({
  kind: fc.constantFrom('event', 'request', 'reply'),
  channel: short,
  // Around each length at which the number of frames, or the way to the socket, changes.
  body: fc
    .tuple(fc.constantFrom(0, 8180, 16_360, 131_060), fc.nat(20))
    .map(([base, more]) => Buffer.alloc(base + more, more)),
  headers: fc.dictionary(short, fc.string({ unit: letters, maxLength: 300, size: 'max' }), { maxKeys: 3 }),
  id: optional(short),
  key: optional(short),
  contentType: optional(short),
  contentEncoding: optional(short),
  replyTo: optional(short),
  correlationId: optional(short.map((text) => Buffer.from(text))),
  ttl: optional(fc.integer({ min: 1, max: 2 ** 31 - 1 })),
});

function reference(channel, frameMax, { packet, exchange, routingKey, table, ...options }) {
  const { body, contentType, contentEncoding, id, ttl, correlationId } = packet;
  const metadata = {
    contentType,
    contentEncoding,
    messageId: id,
    expiration: ttl,
    correlationId: correlationId?.toString(),
  };
  const fields = Args.publish(exchange, routingKey, { ...options, ...metadata, headers: table });
  const frames = [
    defs.encodeMethod(defs.BasicPublish, channel, fields),
    defs.encodeProperties(defs.BasicProperties, channel, body.length, fields),
  ];
  for (let at = 0; at < body.length; at += frameMax - 8) {
    frames.push(makeBodyFrame(channel, body.subarray(at, at + frameMax - 8)));
  }
  return Buffer.concat(frames);
}

it("writes the same bytes as amqplib's encoder, and only whole messages", () => {
  const check = (batch, channel, frameMax) => {
    const publications = batch.map((packet) => toPublication(packet, settings, { replyTo: packet.replyTo, frameMax }));
    const writes = written((out) => {
      for (const one of publications) writePublish(out, channel, frameMax, one);
    });
    const theirs = publications.map((one) => reference(channel, frameMax, one));
    expect(Buffer.concat(writes).equals(Buffer.concat(theirs))).toBe(true);
    const ends = (parts) => parts.map((_, index) => Buffer.concat(parts.slice(0, index + 1)).length);
    expect(ends(theirs)).toEqual(expect.arrayContaining(ends(writes)));
  };
  const channels = fc.integer({ min: 1, max: 65_535 });
  const property = fc.property(fc.array(packets), channels, fc.constantFrom(8192, 131_072), check);
  fc.assert(property, { seed: 4, numRuns: 200 });
});

it.each([
  { correlationId: Buffer.alloc(256) },
  { id: 'ü'.repeat(128) },
  { contentType: 'x'.repeat(256) },
  { headers: { ['x'.repeat(256)]: '' } },
])('writes nothing of a message with a field that is too long (%#)', (fields) => {
  const packet = { kind: 'event', channel: 'a', body: Buffer.alloc(1), headers: {}, ...fields };
  const publication = toPublication(packet, settings, { frameMax: 8192 });
  const refuse = (out) => expect(() => writePublish(out, 1, 8192, publication)).toThrow(failure('TOO_LARGE'));
  expect(written(refuse)).toEqual([]);
});
