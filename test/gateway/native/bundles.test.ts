import fc from 'fast-check';
import { deferred } from 'patchbus/adapter';
import { describe, expect, it } from 'vitest';
import { FrameBatcher, unbundle } from '../../../adapters/websocket/protocol/bundles.js';
import { decodeFrame } from '../../../adapters/websocket/protocol/frames.js';
import { start } from '../fixture.js';
import { RawClient } from './raw-client.js';

const send = (ref, channel = 'a') => ({ type: 'send', ref, channel, contentType: 'text/plain' });

describe('a frame batcher', () => {
  it('keeps frames whole and in order, and no bundle outgrows the limit', async () => {
    const head = fc.record({ type: fc.constant('send'), note: fc.string({ unit: 'grapheme', maxLength: 30 }) });
    const body = fc.oneof(fc.constantFrom(undefined, new Uint8Array(5000).fill(7)), fc.uint8Array());
    let bundles = 0;
    const check = async (frames, limit) => {
      const messages = [];
      const batcher = new FrameBatcher((data) => messages.push(data));
      batcher.enable(limit);
      for (const [head, body] of frames) batcher.add(JSON.stringify(head), body);
      await new Promise(setImmediate);
      const read = messages.map((data) => unbundle(decodeFrame(data)));
      const flat = read.flat().map(({ head, body }) => [head, Buffer.from(body).toString('hex')]);
      expect(flat).toEqual(frames.map(([head, body = []]) => [head, Buffer.from(body).toString('hex')]));
      const bundled = messages.filter((_, index) => read[index].length > 1);
      expect(bundled.filter((data) => Buffer.byteLength(data) > limit)).toEqual([]);
      bundles += bundled.length;
    };
    const frames = fc.array(fc.tuple(head, body), { maxLength: 60, size: 'max' });
    await fc.assert(fc.asyncProperty(frames, fc.constantFrom(1024, 8000, 2 ** 20), check), { seed: 6, numRuns: 60 });
    expect(bundles).toBeGreaterThan(50);
  });

  it('puts no more frames in a bundle than the other end takes', () => {
    const counts = [];
    const batcher = new FrameBatcher((data) => counts.push(unbundle(decodeFrame(data)).length));
    batcher.enable();
    for (let count = 0; count < 600; count++) batcher.add('{}');
    batcher.flush();
    expect(counts).toEqual([256, 256, 88]);
  });
});

describe('the gateway', () => {
  it('takes a bundle as its frames, and answers one by one a client that asked for no bundles', async () => {
    const { bus, gateway } = await start();
    const received = [];
    await bus.subscribe('a', ({ data }) => received.push(data));
    const client = await RawClient.connect(gateway.url);
    expect(client.welcome.bundles).toBe(true);
    client.send(
      { type: 'bundle', heads: [send(1), send(2, 'a/#'), send(3), send(4)], sizes: [3, 1, 0, 4] },
      'one?four',
    );
    const answers = await Promise.all([1, 2, 3, 4].map((ref) => client.frame({ ref })));
    expect(answers.map(({ type }) => type)).toEqual(['ok', 'error', 'ok', 'ok']);
    await expect.poll(() => received).toEqual(['one', '', 'four']);
    expect(client.matching({ type: 'bundle' })).toEqual([]);
  });

  it('bundles a burst for a client that asked for that', async () => {
    const { bus, gateway } = await start();
    const client = await RawClient.connect(gateway.url, { bundles: true });
    await client.consume({ pattern: 'a' });
    await Promise.all(['one', 'three'].map((word) => bus.publish('a', word)));
    const { heads, sizes, body } = await client.frame({ type: 'bundle' });
    expect([heads.flatMap(({ type, tag }) => [type, tag]), sizes, String(body)]).toEqual([
      ['deliver', 1, 'deliver', 2],
      [3, 5],
      'onethree',
    ]);
  });

  it('asks authorize about each frame of a bundle', async () => {
    const { gateway } = await start({ authorize: ({ channel }) => channel === 'a' });
    const client = await RawClient.connect(gateway.url);
    client.send({ type: 'bundle', heads: [send(1), send(2, 'b'), send(3)], sizes: [0, 0, 0] });
    const answers = await Promise.all([1, 2, 3].map((ref) => client.frame({ ref })));
    expect(answers.map(({ type, code }) => code ?? type)).toEqual(['ok', 'AUTH', 'ok']);
  });

  it('counts all of a bundle against the client while any of its calls is unfinished', async () => {
    const decision = deferred();
    let asked = 0;
    const authorize = ({ channel }) => channel !== 'a' || (++asked && decision.promise);
    const { gateway } = await start({ authorize });
    const [client, other] = [await RawClient.connect(gateway.url), await RawClient.connect(gateway.url)];
    const body = Buffer.alloc(1_000_000);
    const padding = Array(255).fill({ type: 'ack', tags: [] });
    for (let ref = 0; ref < 12; ref++) {
      client.send(
        { type: 'bundle', heads: [send(ref), ...padding], sizes: [body.length, ...padding.map(() => 0)] },
        body,
      );
    }
    // Each round trip gives the gateway a chance to read more.
    await expect.poll(() => asked).toBeGreaterThanOrEqual(5);
    for (let round = 0; round < 200; round++) await other.call({ type: 'send', channel: 'b' });
    expect(asked).toBe(5);
    decision.resolve(true);
    expect((await client.frame({ ref: 11 })).type).toBe('ok');
  });

  it.each([
    [{ heads: [send(1)] }],
    [{ heads: [send(1)], sizes: [1, 1] }],
    [{ heads: [send(1)], sizes: [1] }],
    [{ heads: [send(1)], sizes: [3] }],
    [{ heads: [send(1), send(2)], sizes: [3, -1] }],
    [{ heads: [send(1), send(2)], sizes: [0.5, 1.5] }],
    [{ heads: [send(1), null], sizes: [2, 0] }],
    [{ heads: [send(1), { type: 'send' }], sizes: [2, 0] }],
    [{ heads: [{ type: 'bundle', heads: [send(1)], sizes: [2] }], sizes: [2] }],
    [{ heads: Array(257).fill(send(1)), sizes: [2, ...Array(256).fill(0)] }],
  ])('closes the connection over a malformed bundle, and runs none of it (%#)', async (fields) => {
    const { bus, gateway } = await start();
    const received = [];
    await bus.subscribe('a', ({ data }) => received.push(data));
    const client = await RawClient.connect(gateway.url);
    client.send({ type: 'bundle', ...fields }, 'xy');
    expect((await client.closed).code).toBe(4400);
    await bus.publish('a', 'end');
    await expect.poll(() => received).toEqual(['end']);
  });
});
