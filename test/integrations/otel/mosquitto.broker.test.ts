import { randomUUID } from 'node:crypto';
import { bridge, relay } from 'patchbus';
import { afterAll, expect, it } from 'vitest';
import { thirdPartyClient } from '../../adapters/mqtt/fixture.js';
import { collect, openBus } from '../../support/bus.js';
import { startMosquitto } from '../../support/harness/index.js';
import { inSpan, startSdk, tracedBus, tracedEvents } from './sdk.js';

const broker = await startMosquitto();
afterAll(() => broker?.dispose());

it("runs each poster's own trace over the bridge and the broker to the remote handler", async () => {
  const sdk = startSdk();
  const top = randomUUID();
  const all = `${top}/*`;
  const [here, there] = [await tracedEvents(), await tracedEvents()];
  const link = await inSpan('start-up', async () => {
    await bridge(there, await tracedBus(broker.url), { inbound: [all] });
    there.subscribe(all, () => inSpan('save', () => {}));
    return bridge(here, await tracedBus(broker.url), { outbound: [all] });
  });
  inSpan('first', () => here.postEvent(`${top}/a`));
  inSpan('second', () => here.postEvent(`${top}/a`));
  here.postEvent(`${top}/a`);
  await link.flush();

  const way = `post ${top}/a > deliver ${all} > publish ${top}/a > process ${all} > deliver ${all} > save`;
  await sdk.expectPaths('save', `first > ${way}`, `second > ${way}`, way);
  expect(new Set(sdk.named('save').map((span) => span.spanContext().traceId)).size).toBe(3);
  expect(sdk.named(`publish ${top}/a`)[0].attributes).toMatchObject({
    'messaging.system': 'mqtt',
    'server.address': new URL(broker.url).hostname,
    'server.port': Number(new URL(broker.url).port),
  });
});

it('speaks W3C trace context with a third-party client, and starts afresh without a valid one', async () => {
  const sdk = startSdk();
  const name = randomUUID();
  const thirdParty = await thirdPartyClient(broker.url, `${name}/out`);
  await inSpan('start-up', async () => {
    const bus = await tracedBus(broker.url);
    await bus.subscribe(name, () => bus.publish(`${name}/out`, 1));
  });
  const traceId = 'ab'.repeat(16);
  for (const userProperties of [
    { Traceparent: `00-${traceId}-${'cd'.repeat(8)}-01` },
    { traceparent: 'junk' },
    { a: 'b' },
  ]) {
    await thirdParty.publishAsync(name, '1', { qos: 1, properties: { userProperties } });
  }
  await sdk.expectPaths(`process ${name}`, `? > process ${name}`, `process ${name}`, `process ${name}`);
  await expect.poll(() => thirdParty.received[0]?.properties.userProperties.traceparent).toMatch(`00-${traceId}-`);
});

it('keeps the trace of an event and of a request through a relay', async () => {
  const sdk = startSdk();
  const name = randomUUID();
  const [near, far] = [await tracedBus(), await tracedBus(broker.url)];
  await far.respond(name, () => inSpan('work', () => 1));
  await relay(near, await openBus(broker.url), [{ channels: name }]);
  await inSpan('tell', () => near.publish(name, 1));
  await inSpan('ask', () => near.request(name));
  const [told, asked] = [`tell > publish ${name} > process ${name}`, `ask > request ${name} > process ${name}`];
  await sdk.expectPaths('work', `${told} > work`, `${asked} > work`);
  await sdk.expectPaths(`receive ${name}`, `${asked} > reply > receive ${name}`);
});

it('publishes on MQTT 3.1.1, which has no headers, and records both ends apart', async () => {
  const sdk = startSdk();
  const name = randomUUID();
  const bus = await inSpan('start-up', () => tracedBus(`${broker.url}?version=3.1.1`));
  const messages = await collect(bus, name);
  await inSpan('caller', () => bus.publish(name, { id: 7 }));
  await sdk.expectPaths(`publish ${name}`, `caller > publish ${name}`);
  await sdk.expectPaths(`process ${name}`, `process ${name}`);
  expect(messages.map(({ data }) => data)).toEqual([{ id: 7 }]);
});
