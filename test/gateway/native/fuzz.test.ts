import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { decodeFrame, encodeFrame, MalformedFrame } from '../../../adapters/websocket/protocol/frames.js';
import { readCommands } from '../../../src/gateway/protocols/native/commands.js';
import { start } from '../fixture.js';
import { binaryFrame, RawClient } from './raw-client.js';

const seed = 4;
const names = fc.constantFrom(
  ...['a', 'a/b', 'a/+', '#', '', '_patchbus/reply/x', '_patchbus/control/a', '_patchbus/control/#', 'dead-letter/g'],
);
const small = fc.integer({ min: 1, max: 6 });
const metadata = fc.constantFrom('{"id":"c","timeout":50,"window":1}', '{"status":"more","from":"f","seq":0}', '{', '');
const FIELDS = {
  type: fc.constantFrom('send', 'send', 'consume', 'consume', 'declare', 'stop', 'close', 'ack', 'requeue', 'reject'),
  ref: fc.nat(),
  channel: names,
  pattern: names,
  group: fc.constantFrom(null, null, 'g', 'dead-letter', 'patchbus-responders', '../g'),
  consumer: small,
  tag: small,
  tags: fc.array(small, { maxLength: 3 }),
  kind: fc.constantFrom('event', 'request', 'reply'),
  role: fc.constantFrom('subscriber', 'responder', 'inbox', 'control'),
  replyTo: names,
  correlationId: fc.constantFrom('c', ''),
  headers: fc.dictionary(fc.constantFrom('patchbus-request', 'patchbus-reply', '__proto__', 'x'), metadata, {
    maxKeys: 1,
  }),
  from: fc.constantFrom('latest', 'latest', 'earliest'),
  position: fc.base64String(),
  prefetch: small,
  drain: fc.boolean(),
  tombstone: fc.boolean(),
};
const wellTyped = fc.record(FIELDS);
const corrupted = fc
  .tuple(wellTyped, fc.constantFrom(...Object.keys(FIELDS)), fc.jsonValue())
  .map(([head, name, value]) => ({ ...head, [name]: value }));
const bodies = fc.oneof(fc.uint8Array(), fc.constant('{"id":"c","cancel":true}'));
const flipped = fc.tuple(wellTyped, bodies, fc.nat(), fc.nat(255), fc.nat()).map(([head, body, at, byte, length]) => {
  const frame = binaryFrame(head, body);
  frame[at % frame.length] = byte;
  return length % 3 ? frame : frame.subarray(0, length % frame.length);
});
const anything = fc.oneof(
  fc.uint8Array(),
  fc.string({ unit: 'binary' }),
  fc.json(),
  corrupted.map((head) => JSON.stringify(head)),
  flipped,
);

describe('the frame parser', () => {
  it('reads back what was written, wherever in a buffer the frame lies', () => {
    const heads = fc.dictionary(fc.string({ unit: 'binary' }), fc.string({ unit: 'binary' }), {
      noNullPrototype: true,
    });
    const roundTrip = (head, body, offset) => {
      const frame = encodeFrame(JSON.stringify(head), [body]);
      const buffer = new Uint8Array(offset + frame.length + 3);
      buffer.set(frame, offset);
      expect(decodeFrame(buffer.subarray(offset, offset + frame.length))).toEqual({ head, body });
      expect(decodeFrame(encodeFrame(JSON.stringify(head), [])).head).toEqual(head);
    };
    fc.assert(fc.property(heads, fc.uint8Array(), fc.nat(9), roundTrip), { seed, numRuns: 300 });
  });

  it('returns a command or throws MalformedFrame, whose text fits in a close frame', () => {
    const outcomes = { read: 0, refused: 0 };
    const parses = (frame) => {
      try {
        const [{ type, ref, tags }] = readCommands(frame);
        outcomes.read++;
        return type === 'hello' || Number.isSafeInteger(ref) || tags.every(Number.isSafeInteger);
      } catch (error) {
        outcomes.refused++;
        return error instanceof MalformedFrame && /^[ -~]{1,123}$/.test(error.message);
      }
    };
    fc.assert(fc.property(anything, parses), { seed, numRuns: 5000 });
    expect(Math.min(outcomes.read, outcomes.refused)).toBeGreaterThan(500);
  });

  it('reads all of a bundle, with bodies that add up to its own, or throws MalformedFrame', () => {
    const sends = wellTyped.map((head) => ({ ...head, type: 'send' }));
    const parts = fc.array(fc.tuple(sends, fc.uint8Array()), { minLength: 1, maxLength: 4 });
    const damages = fc.option(fc.tuple(fc.constantFrom('heads', 'sizes'), fc.nat(4), fc.oneof(fc.jsonValue(), small)), {
      freq: 2,
    });
    const outcomes = { read: 0, refused: 0 };
    const parses = (frames, damage) => {
      const head = { type: 'bundle', heads: frames.map(([one]) => one), sizes: frames.map(([, one]) => one.length) };
      if (damage) head[damage[0]][damage[1]] = damage[2];
      const body = Buffer.concat(frames.map(([, one]) => one));
      try {
        const commands = readCommands(binaryFrame(head, body));
        outcomes.read++;
        return commands.length === frames.length && Buffer.concat(commands.map((one) => one.body)).equals(body);
      } catch (error) {
        outcomes.refused++;
        return Boolean(damage) && error instanceof MalformedFrame && /^[ -~]{1,123}$/.test(error.message);
      }
    };
    fc.assert(fc.property(parts, damages, parses), { seed, numRuns: 1000 });
    expect(Math.min(outcomes.read, outcomes.refused)).toBeGreaterThan(200);
  });

  it('takes nesting as deep as a frame can hold', () => {
    const deep = `{"type":"ack","tags":${'['.repeat(400_000)}${']'.repeat(400_000)}}`;
    expect(() => readCommands(deep)).toThrow(MalformedFrame);
  });
});

describe('a gateway given random commands', () => {
  it('answers or closes with 4400, never fails inside, and keeps nothing of the client', async () => {
    const { bus, gateway, as } = await start({ maxGroups: 5 });
    await bus.respond('a', ({ data }) => data);
    let answered = 0;
    for (const commands of fc.sample(fc.array(fc.tuple(wellTyped, bodies), { minLength: 30 }), { seed, numRuns: 60 })) {
      const client = await RawClient.connect(gateway.url);
      try {
        for (const [head, body] of commands) {
          // A drain may rightly wait for ever for acknowledgements that this client never sends.
          if (['ack', 'requeue', 'stop'].includes(head.type)) client.send({ ...head, ref: 0 }, body);
          else answered += (await client.call(head, body)).type === 'ok';
        }
        client.ws.terminate();
      } catch {
        expect((await client.closed).code).toBe(4400);
      }
    }
    expect(answered).toBeGreaterThan(300);
    await expect.poll(() => gateway.status()).toEqual({ connections: 0, subscriptions: 0 });
    expect(bus.errors.filter(({ message }) => /^The gateway/.test(message))).toEqual([]);
    expect((await (await as('later')).request('a', 1)).data).toBe(1);
  });
});
