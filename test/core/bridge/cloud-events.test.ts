import { CloudEvent, HTTP, Kafka, MQTT } from 'cloudevents';
import { bridge, EventAdmin } from 'patchbus';
import { describe, expect, it } from 'vitest';
import { collect, failure, openBus } from '../../support/bus.js';

const bytes = (body) => new TextEncoder().encode(typeof body === 'string' ? body : JSON.stringify(body));
const sample = { type: 'com.example.created', source: '/shop', id: 'e-1', region: 'eu' };

async function inbound(body, { 'content-type': contentType, ...headers }) {
  const [bus, events, seen] = [await openBus(), new EventAdmin(), []];
  let attributes;
  events.subscribe('#', (event) => seen.push(event));
  const to = (channel, { cloudEvent }) => {
    attributes = cloudEvent;
    return channel;
  };
  await bridge(events, bus, { inbound: [{ channels: 'in', to }] });
  await bus.publish('in', bytes(body), { contentType, headers });
  await expect.poll(() => seen.length + bus.errors.length).toBe(1);
  return { event: seen[0], attributes, error: bus.errors[0] };
}

async function outbound(route) {
  const [bus, events] = [await openBus(), new EventAdmin()];
  const received = await collect(bus, '#');
  await bridge(events, bus, { node: 'shop 1', outbound: [{ topics: 'orders/created', ...route }] });
  events.postEvent('orders/created', { id: 7 });
  await expect.poll(() => received).toHaveLength(1);
  const [{ headers, contentType, body, id }] = received;
  return { id, headers: { ...headers, 'content-type': contentType }, body: new TextDecoder().decode(body) };
}

describe('CloudEvents made by the cloudevents package', () => {
  const event = new CloudEvent({ ...sample, datacontenttype: 'application/json', data: { id: 7 } });
  const strings = (headers) =>
    Object.fromEntries(Object.entries(headers).filter(([, value]) => typeof value === 'string'));

  it.each([
    ['HTTP binary', HTTP.binary(event)],
    ['HTTP structured', HTTP.structured(event)],
    ['Kafka binary', Kafka.binary(event)],
    ['Kafka structured', Kafka.structured(event)],
    ['MQTT binary', MQTT.binary(event)],
  ])('arrive in %s form as their data, with their attributes', async (_, { body, headers, PUBLISH }) => {
    const { event: local, attributes } = await inbound(
      body,
      strings({ 'content-type': PUBLISH?.['Content Type'], ...headers }),
    );
    expect([local.properties, local.origin]).toEqual([{ id: 7 }, '/shop']);
    expect(attributes).toMatchObject({ ...sample, specversion: '1.0' });
  });

  it('arrive with binary data as bytes', async () => {
    const { body, headers } = HTTP.structured(new CloudEvent({ ...sample, data_base64: 'AP8=' }));
    expect((await inbound(body, headers)).event.properties).toEqual({ data: Uint8Array.of(0, 255) });
  });

  it.each([{ id: 'only' }, { ...sample, specversion: '1.0', data_base64: '***' }])(
    'are DECODE if malformed: %j',
    async (body) => {
      const { error } = await inbound(body, { 'content-type': 'application/cloudevents+json' });
      expect(error).toEqual(failure('DECODE', /not a valid CloudEvent/));
    },
  );
});

describe('CloudEvents that the bridge writes', () => {
  const expected = { specversion: '1.0', type: 'orders.created', source: 'urn:patchbus:shop%201', data: { id: 7 } };

  it.each([
    ['structured', 'structured', HTTP],
    ['HTTP binary', 'binary', HTTP],
    ['Kafka binary', { mode: 'binary', prefix: 'ce_' }, Kafka],
  ])('are valid to the cloudevents package in %s form', async (_, cloudEvents, binding) => {
    const { id, headers, body } = await outbound({ cloudEvents });
    const event = binding.toEvent({ headers, body, value: body });
    expect(event.validate()).toBe(true);
    expect(event).toMatchObject({ ...expected, id });
  });

  it('take a chosen source and type, and carry bytes as base64', async () => {
    const cloudEvents = { mode: 'structured', source: '/shop', type: 'made' };
    const { body } = await outbound({ cloudEvents, transform: () => Uint8Array.of(0, 255) });
    expect(JSON.parse(body)).toMatchObject({ source: '/shop', type: 'made', data_base64: 'AP8=' });
  });
});
