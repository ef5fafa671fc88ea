import fc from 'fast-check';
import { expect, it } from 'vitest';
import { FrameReader } from '../../../adapters/amqp/delivery-frames.js';
import { decodeFrame, defs, makeBodyFrame, parseFrame } from './amqplib-codec.js';

const short = fc.string({ unit: fc.constantFrom(...'ae.!ü€🌍'), maxLength: 60 });
const channel = fc.nat(65_535);
const tag = fc.maxSafeNat();
const properties = (more) =>
  fc.record(
    {
      contentType: short,
      contentEncoding: short,
      headers: fc.dictionary(
        short.filter((name) => name !== '!'),
        fc.string({ unit: 'grapheme' }),
      ),
      deliveryMode: fc.constantFrom(1, 2),
      correlationId: short,
      replyTo: short,
      expiration: short,
      messageId: short,
      ...more,
    },
    { requiredKeys: Object.keys(more) },
  );
const method = (id, fields) => fc.tuple(channel, fc.record(fields)).map((args) => defs.encodeMethod(id, ...args));
const header = (more = {}) =>
  fc.tuple(channel, tag, properties(more)).map((args) => defs.encodeProperties(defs.BasicProperties, ...args));

const ordinary = fc.oneof(
  method(defs.BasicDeliver, {
    consumerTag: short,
    deliveryTag: tag,
    redelivered: fc.boolean(),
    exchange: short,
    routingKey: short,
  }),
  method(defs.BasicAck, { deliveryTag: tag, multiple: fc.boolean() }),
  header(),
  fc.tuple(channel, fc.uint8Array()).map(([number, bytes]) => makeBodyFrame(number, Buffer.from(bytes))),
);
const unusual = fc.oneof(
  method(defs.BasicNack, { deliveryTag: tag, multiple: fc.boolean() }),
  header({ priority: fc.nat(9) }),
  header({ timestamp: tag }),
  header({ correlationId: fc.constant('\ufffd') }),
  header({ headers: fc.constantFrom({ a: '\ufffd' }, { '\ufffd': 'a' }) }),
  header({ headers: fc.constantFrom({ a: 'b', c: 1 }, { '!': 'x', a: 'b' }, { ['__proto__']: 'x' }) }),
);

const theirs = (bytes) => decodeFrame(parseFrame(bytes, 0));

it("reads ordinary frames just as amqplib's decoder does", () => {
  const check = (frames) => {
    const [reader, bytes] = [new FrameReader(), Buffer.concat(frames)];
    expect(frames.map(() => reader.read(bytes, Infinity))).toStrictEqual(frames.map(theirs));
    expect([reader.read(bytes, Infinity), reader.offset]).toEqual([undefined, bytes.length]);
  };
  fc.assert(fc.property(fc.array(ordinary), check), { seed: 2, numRuns: 200 });
});

it('leaves to amqplib a frame that is unusual, incomplete or too large', () => {
  const check = (odd, plain, missing) => {
    const reader = new FrameReader();
    const cut = plain.subarray(0, -missing);
    const read = [reader.read(odd, Infinity), reader.read(cut, Infinity), reader.read(plain, plain.length - 9)];
    expect([...read, reader.offset]).toEqual([undefined, undefined, undefined, 0]);
  };
  fc.assert(fc.property(unusual, ordinary, fc.integer({ min: 1, max: 30 }), check), { seed: 2, numRuns: 200 });
});

it('never reads a damaged frame differently from amqplib', () => {
  let accepted = 0;
  const check = (frame, place, byte) => {
    const damaged = Buffer.concat([frame, frame]);
    damaged[place % frame.length] = byte;
    const ours = new FrameReader().read(damaged, Infinity);
    if (!ours) return;
    accepted++;
    expect(ours).toStrictEqual(theirs(damaged));
  };
  fc.assert(fc.property(ordinary, fc.nat(), fc.nat(127), check), { seed: 2, numRuns: 2000 });
  expect(accepted).toBeGreaterThan(300);
});
