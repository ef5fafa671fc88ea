import { bridge, EventAdmin } from 'patchbus';
import { memory } from 'patchbus/memory';
import { describe, expect, it, onTestFinished } from 'vitest';
import { SpyAdapter } from '../../../src/conformance/spy-adapter.js';
import { collect, failure, openBus, range } from '../../support/bus.js';

async function setUp(adapter = memory(), options = {}) {
  const warnings = [];
  const logger = { warn: (text) => warnings.push(text), error() {} };
  const bus = await openBus(adapter, { logger, reconnect: { delay: 1, maxDelay: 5 }, ...options });
  const events = new EventAdmin();
  onTestFinished(() => events.close({ timeout: 100 }));
  return { bus, events, warnings };
}

describe('an event that came over a bridge', () => {
  it("is counted by another bus's outbound route, with one hint", async () => {
    const [{ bus, events, warnings }, source] = [await setUp(), await openBus()];
    await bridge(events, source, { inbound: ['a/+', 'b'] });
    const out = await bridge(events, bus, { outbound: ['a/+'] });
    const [received, unhandled] = [await collect(bus, '#'), []];
    events.onUnhandled(({ topic }) => unhandled.push(topic));
    for (const channel of ['a/1', 'a/2', 'b']) await source.publish(channel, {});
    await expect.poll(() => unhandled).toHaveLength(3);
    expect([out.status().routes[0].skipped, received]).toEqual([2, []]);
    await bus.close();
    expect(warnings).toEqual([expect.stringMatching(/"a\/1".*use relay\(\)\.$/)]);
  });

  it.each([
    ['its own bus', 0],
    ['another bus', 1],
  ])('is skipped on its way out to %s, with %i hints', async (_, hints) => {
    const broker = memory();
    const { bus, events, warnings } = await setUp(broker);
    await bridge(events, hints ? await openBus(broker) : bus, { inbound: ['a'] });
    const out = await bridge(events, bus, { outbound: ['a'] });
    const peer = await openBus(broker);
    for (const n of range(3)) await peer.publish('a', { n });
    await expect.poll(() => out.status().routes).toMatchObject([{ carried: 0, skipped: 3 }]);
    expect(warnings).toHaveLength(hints);
  });
});

describe('an outbound route', () => {
  it('summarises the failures of an outage', async () => {
    const spy = new SpyAdapter(memory());
    const { bus, events, warnings } = await setUp(spy.adapter);
    const running = await bridge(events, bus, { outbound: [{ topics: 'a', timeout: 1 }] });
    spy.cut();
    for (const n of range(50)) events.postEvent('a', { n });
    await expect(running.flush()).rejects.toEqual(failure('TIMEOUT', /^50 event/));
    expect(running.status().routes[0].failed).toBe(50);
    await bus.close();
    const timeouts = bus.errors.filter(({ code }) => code === 'TIMEOUT');
    expect([timeouts, warnings]).toEqual([[failure('TIMEOUT')], [expect.stringMatching(/^TIMEOUT.*And 48 more/)]]);
  });

  it('counts and reports the events that still wait when it is removed', async () => {
    const spy = new SpyAdapter(memory());
    const { bus, events } = await setUp(spy.adapter, { maxPending: 2 });
    const running = await bridge(events, bus);
    const added = await running.add({ outbound: ['a'] });
    spy.cut();
    for (const n of range(10)) events.postEvent('a', { n });
    await added.close({ timeout: 1 });
    spy.allowReconnect();
    await expect(running.flush()).rejects.toEqual(failure('CLOSED', /^8 event/));
    expect(bus.status().counters.dropped).toBe(8);
    expect(bus.errors).toContainEqual(failure('CLOSED', /route closed first/));
  });

  it('reports a status event that an interceptor refuses', async () => {
    const { bus, events } = await setUp();
    const running = await bridge(events, bus, { outbound: [{ topics: 'a', status: 'sent' }] });
    events.intercept({ post: ({ topic }, next) => (topic === 'sent' ? JSON.parse('{') : next()) });
    events.postEvent('a');
    await running.flush();
    expect(bus.errors).toEqual([failure('REJECTED', /status event.*interceptors/)]);
  });

  it('counts the events whose key a broker turns out not to carry', async () => {
    const broker = memory();
    const connect = async (context) => {
      const connection = await broker.connect(context);
      return Object.assign(connection, { capabilities: { ...connection.capabilities, headers: false } });
    };
    const spy = new SpyAdapter({ ...broker, connect });
    spy.cut();
    const outbox = { append: async () => {}, read: async () => [], remove: async () => {}, setAside: async () => {} };
    const { bus, events, warnings } = await setUp(spy.adapter, { outbox });
    await bridge(events, bus, { outbound: [{ topics: 'a', key: () => 'k' }] });
    spy.allowReconnect();
    await expect.poll(() => bus.status().state).toBe('connected');
    await events.sendEvent('a');
    expect([bus.status().counters.altered, warnings.at(-1)]).toEqual([1, expect.stringMatching(/in the payload/)]);
  });
});
