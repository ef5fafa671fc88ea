import fc from 'fast-check';
import { relay } from 'patchbus';
import { mqtt } from 'patchbus/mqtt';
import { afterAll, describe, expect, it } from 'vitest';
import { collect, openBus } from '../../support/bus.js';
import { anyBody, seededSamples, startCopying } from '../../support/copies.js';
import { startMosquitto } from '../../support/harness/index.js';
import { openConnection, thirdPartyClient, unique } from './fixture.js';
import { userPropertyBytes, wireClient } from './wire-client.js';

const broker = await startMosquitto();
afterAll(() => broker?.dispose());

const text = fc
  .string({ unit: 'binary', maxLength: 20 })
  .map((any) => any.replace(/[\p{Cc}\p{Noncharacter_Code_Point}]/gu, '%'));
const names = fc.oneof(text, fc.constantFrom('tag', '', '1', '0', '__proto__', 'message-id', 'message-key'));
const messages = fc.record({
  payload: anyBody,
  list: fc.array(fc.tuple(names, fc.oneof(text, fc.constant(''))), { maxLength: 8 }),
  properties: fc.record(
    {
      payloadFormatIndicator: fc.boolean(),
      contentType: fc.oneof(text.filter(Boolean), fc.constantFrom('application/json', 'text/plain; charset=utf-16')),
      correlationData: fc.uint8Array({ minLength: 1 }).map((bytes) => Buffer.from(bytes)),
    },
    { requiredKeys: [] },
  ),
});

/** Copies one message from a third-party client, and returns what that client gets of it. */
async function copiesOf(payload, options) {
  const name = unique();
  const [dead, out] = await Promise.all(['dead', 'out'].map((end) => thirdPartyClient(broker.url, `${name}/${end}`)));
  await startCopying(await openBus(broker.url), await openBus(broker.url), name);
  await dead.publishAsync(`${name}/in`, payload, { qos: 1, ...options });
  await expect.poll(() => [dead.received.length, out.received.length]).toEqual([1, 1]);
  return { dead: dead.received[0], out: out.received[0] };
}

describe.skipIf(!broker)('copies on MQTT 5', () => {
  it('keeps any body and any properties in a dead letter and through a relay', async () => {
    const [name, samples] = [unique(), seededSamples(messages)];
    const [dead, out] = [await wireClient(broker.url, `${name}/dead`), await wireClient(broker.url, `${name}/out`)];
    const [source, target] = [await openBus(broker.url), await openBus(broker.url)];
    await startCopying(source, target, name);
    await dead.write(`${name}/in`, samples);

    for (const { received, frames } of [dead, out]) {
      await expect.poll(() => received).toHaveLength(samples.length);
      for (const [index, { payload, properties, list }] of samples.entries()) {
        const { userProperties, ...others } = received[index].properties;
        expect([received[index].payload, others]).toEqual([payload, properties]);
        expect(frames[index].toString('hex')).toContain(userPropertyBytes(list).toString('hex'));
        const own = Object.keys(userProperties).filter((one) => !/^(dead-letter|patchbus)-/.test(one));
        expect(new Set(own)).toEqual(new Set(list.map(([one]) => one)));
      }
    }
    expect([source, target].map((bus) => bus.status().counters.altered)).toEqual([0, 0]);
  });

  it('shows the last value of a repeated user property as the header, and all of them in native', async () => {
    const [name, peer] = [unique(), await thirdPartyClient(broker.url)];
    const received = await collect(await openBus(broker.url), name);
    await peer.publishAsync(name, '', { properties: { userProperties: { tag: ['a', 'b'] } } });
    await expect
      .poll(() => received.map(({ headers, native }) => [headers, native.properties.userProperties]))
      .toEqual([[{ tag: 'b' }, { tag: ['a', 'b'] }]]);
  });

  it('keeps the expiry through a relay only, and retains neither copy', async () => {
    const { dead, out } = await copiesOf('x', { retain: true, properties: { messageExpiryInterval: 600 } });
    expect(dead.properties.messageExpiryInterval).toBeUndefined();
    expect(out.properties.messageExpiryInterval).toBeCloseTo(590, -2);
    const late = await thirdPartyClient(broker.url, dead.topic, out.topic);
    await late.publishAsync(out.topic, 'end', { qos: 1 });
    await expect.poll(() => late.received.map(({ payload }) => String(payload))).toEqual(['end']);
  });

  it("keeps a request's reply address in its dead letter, and gives a relayed request a new one", async () => {
    const properties = { responseTopic: 'answers/1', correlationData: Buffer.of(0, 255) };
    const { dead, out } = await copiesOf('x', { properties });
    expect(dead.properties).toMatchObject(properties);
    expect(out.properties.responseTopic).toMatch(/^_patchbus\/reply\//);
    expect(out.properties.correlationData).not.toEqual(properties.correlationData);
  });

  it('drops only the payload format indicator when a relay replaces the body', async () => {
    const name = unique();
    const [bus, peer] = [await openBus(broker.url), await thirdPartyClient(broker.url, `${name}/out`)];
    const route = { channels: name, to: `${name}/out`, transform: () => Uint8Array.of(255) };
    await relay(bus, await openBus(broker.url), [route]);
    const properties = { payloadFormatIndicator: true, contentType: 'text/plain', userProperties: { tag: ['a', 'b'] } };
    await peer.publishAsync(name, 'x', { properties });
    await expect.poll(() => peer.received).toHaveLength(1);
    expect(peer.received[0].properties).toEqual({
      contentType: 'application/octet-stream',
      userProperties: { tag: ['a', 'b'], 'patchbus-via': expect.any(String) },
    });
  });

  it('names what another protocol would lose, which is nothing for an ordinary message', async () => {
    const [name, peer] = [unique(), await thirdPartyClient(broker.url)];
    const { deliveries } = await (await openConnection(mqtt({ url: broker.url }))).consume(name);
    for (const properties of [
      { contentType: 'text/plain', payloadFormatIndicator: true, userProperties: { tag: ['a', 'b'] } },
      { messageExpiryInterval: 60, payloadFormatIndicator: true, userProperties: { 'message-id': ['1', '2'] } },
    ]) {
      await peer.publishAsync(name, 'x', { properties });
    }
    await expect
      .poll(() => deliveries.map(({ packet }) => packet.original.untranslated()))
      .toEqual([[], ['message expiry', 'payload format indicator', 'all but the last "message-id"']]);
    expect(deliveries[0].packet.headerValues).toEqual(new Map([['tag', ['a', 'b']]]));
  });

  it("escapes or leaves out another protocol's metadata that MQTT cannot carry, and counts it", async () => {
    const name = unique();
    const [{ send, reports }, peer] = [
      await openConnection(mqtt({ url: broker.url })),
      await thirdPartyClient(broker.url, name),
    ];
    const long = (n) => Buffer.of(0, 0, 0, 0, 0, 0, 0, n);
    for (const fields of [
      { headers: { tag: 'b' }, headerValues: new Map([['tag', ['a', 'b']]]) },
      { key: long(5).toString() },
      ...[200, 201].map((n) => ({ key: long(n).toString('base64'), keyBytes: long(n) })),
      { id: 'a\n%', headers: { 'a\tb': 'c', big: 'x'.repeat(70_000) } },
      { headers: { raw: '/w==' }, headerValues: new Map([['raw', [Uint8Array.of(255)]]]) },
      { contentType: 'a\0', correlationId: Buffer.alloc(70_000) },
    ]) {
      await send({ channel: name, copy: true, ...fields });
    }
    await expect
      .poll(() => peer.received.map(({ properties }) => properties.userProperties ?? properties))
      .toEqual([
        { tag: ['a', 'b'] },
        { 'message-key': '%00%00%00%00%00%00%00%05' },
        { 'message-key': 'AAAAAAAAAMg=' },
        { 'message-key': 'AAAAAAAAAMk=' },
        { 'a%09b': 'c', 'message-id': 'a%0A%25' },
        { raw: '/w==' },
        { contentType: 'a%00' },
      ]);
    expect(reports.map(({ altered }) => altered)).toEqual([1, 1, 1, 1, 1, 1]);
    expect(reports[3].text).toMatch(/"big", "message-id" escaped or left out/);
  });

  it('carries a "*" inside a level as an ordinary character', async () => {
    const [name, adapter] = [unique(), mqtt({ url: broker.url })];
    const [{ send, consume }, peer] = [await openConnection(adapter), await thirdPartyClient(broker.url, `${name}/#`)];
    const { deliveries } = await consume(`${name}/+/heat_*C`);
    const channels = [`${name}/x/heat_1C`, `${name}/x/heat_*C`];
    for (const channel of channels) await send({ channel });
    await expect.poll(() => peer.received.map(({ topic }) => topic)).toEqual(channels);
    await expect.poll(() => deliveries.map(({ packet }) => packet.channel)).toEqual([channels[1]]);
    expect(adapter.checkName(channels[1])).toBeUndefined();
  });
});
