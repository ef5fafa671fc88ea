import { context, propagation, SpanKind, SpanStatusCode } from '@opentelemetry/api';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';
import { channel } from 'patchbus';
import { instrument } from 'patchbus/otel';
import { describe, expect, it } from 'vitest';
import { collect, failure, openBus, range } from '../../support/bus.js';
import { inSpan, startSdk, tracedBus } from './sdk.js';

const SENT = 'messaging.client.sent.messages';
const created = channel('orders/{region}/created');

describe('spans of a bus', () => {
  it('follow the messaging conventions, named by the template', async () => {
    const sdk = startSdk();
    const bus = await tracedBus();
    await collect(bus, created, { group: 'billing' });
    await bus.publish(created.with({ region: 'eu' }), 'seven', { id: 'm1' });
    const [publish, process] = [`publish ${created.template}`, `process ${created.template}`];
    await sdk.expectPaths(process, `${publish} > ${process}`);
    const [[producer], [consumer]] = [sdk.named(publish), sdk.named(process)];
    expect([producer.kind, consumer.kind]).toEqual([SpanKind.PRODUCER, SpanKind.CONSUMER]);
    expect(consumer.links.map((link) => link.context.spanId)).toEqual([producer.spanContext().spanId]);
    expect(consumer.attributes).toEqual({
      'messaging.system': 'memory',
      'messaging.operation.name': 'process',
      'messaging.operation.type': 'process',
      'messaging.destination.name': 'orders/eu/created',
      'messaging.destination.template': created.template,
      'messaging.consumer.group.name': 'billing',
      'messaging.client.id': bus.status().clientId,
      'messaging.message.id': 'm1',
      'messaging.message.body.size': 5,
      'patchbus.attempt': 1,
    });
  });

  it('keep each retry and the dead letter in the trace, and count the message once', async () => {
    const sdk = startSdk();
    const bus = await tracedBus();
    class OutOfStock extends Error {}
    await collect(bus, 'dead');
    const options = { retry: { attempts: 2, delay: 1 }, deadLetter: 'dead' };
    await bus.subscribe('a', () => Promise.reject(new OutOfStock('none left')), options);
    await bus.publish('a', 1);
    await sdk.expectPaths('process dead', 'publish a > process dead');
    await sdk.expectPaths('process a', 'publish a > process a', 'publish a > process a');
    expect(sdk.named('process a')[1]).toMatchObject({
      status: { code: SpanStatusCode.ERROR, message: 'none left' },
      attributes: { 'error.type': 'OutOfStock', 'patchbus.attempt': 2 },
    });
    const failed = async (name) => (await sdk.points(name)).filter(({ attributes }) => attributes['error.type']);
    expect(await failed('messaging.client.consumed.messages')).toMatchObject([{ value: 1 }]);
    expect(await failed('messaging.process.duration')).toMatchObject([{ value: { count: 2 } }]);
  });

  it('record a failed publish, which still rejects', async () => {
    const sdk = startSdk();
    const bus = await tracedBus();
    await expect(bus.publish('a', 1n)).rejects.toEqual(failure('ENCODE'));
    expect(sdk.named('publish a')[0].attributes['error.type']).toBe('ENCODE');
  });

  it('join streamed replies to their request, and never name the reply address', async () => {
    const sdk = startSdk();
    const bus = await tracedBus();
    const count = channel('count/{to}');
    await bus.respond(count, async function* () {
      yield* [1, 2];
    });
    await inSpan('caller', () => bus.requestMany(count.with({ to: 2 }), null).toArray());
    const way = 'caller > request count/{to} > process count/{to} > reply > receive count/{to}';
    await sdk.expectPaths('receive count/{to}', way, way);
    expect(JSON.stringify([sdk.named('reply')[0].attributes, await sdk.points(SENT)])).not.toContain('_patchbus');
  });

  it('carry baggage to the handler', async () => {
    startSdk();
    const bus = await tracedBus();
    await bus.respond('who', () => propagation.getActiveBaggage()?.getEntry('tenant')?.value ?? 'nobody');
    const acme = propagation.setBaggage(context.active(), propagation.createBaggage({ tenant: { value: 'acme' } }));
    expect((await context.with(acme, () => bus.request('who'))).data).toBe('acme');
    expect((await bus.request('who')).data).toBe('nobody');
  });

  it('leave a message that is passed on with its headers in its own trace', async () => {
    const sdk = startSdk();
    const bus = await tracedBus();
    const held = await collect(bus, 'a');
    await bus.publish('a', 1);
    await expect.poll(() => held.length).toBe(1);
    await inSpan('batch', () => bus.publish('b', 1, { headers: held[0].headers }));
    await sdk.expectPaths('publish b', 'publish a > publish b');
    expect(sdk.named('publish b')[0].links[0].context).toEqual(sdk.named('batch')[0].spanContext());
  });
});

describe('metrics of a bus', () => {
  it('have few series, however many channels there are', async () => {
    const sdk = startSdk();
    const bus = await tracedBus(undefined, { channels: ['users/{id}'] });
    await collect(bus, 'devices/+');
    await Promise.all(range(150).flatMap((id) => [bus.publish(`users/${id}`, 1), bus.publish(`devices/${id}`, 1)]));
    await expect
      .poll(() => sdk.points('messaging.client.consumed.messages'))
      .toMatchObject([{ value: 150, attributes: { 'messaging.destination.template': 'devices/+' } }]);
    const sent = await sdk.points(SENT);
    expect(sent).toHaveLength(1 + 100 + 1);
    expect(sent.reduce((sum, { value }) => sum + value, 0)).toBe(300);
    expect(sdk.named('publish users/{id}')).toHaveLength(150);
    const names = sdk.named('publish').map(({ attributes }) => attributes['messaging.destination.name']);
    expect(names).toContain('devices/149');
    expect((await sdk.points('messaging.client.operation.duration'))[0].value.buckets.boundaries[0]).toBe(0.005);
  });
});

describe('instrument()', () => {
  it('changes nothing without an SDK, and records once one starts', async () => {
    const bus = await tracedBus();
    await bus.respond('headers', ({ headers }) => headers);
    expect((await bus.request('headers')).data).toEqual({});
    const sdk = startSdk();
    await bus.publish('a', 1);
    expect(sdk.named('publish a')).toHaveLength(1);
    expect((await sdk.points(SENT)).map(({ attributes }) => attributes['messaging.destination.name'])).toContain('a');
  });

  it('uses the providers, propagator and system that it is given', async () => {
    const sdk = startSdk();
    const exporter = new InMemorySpanExporter();
    const bus = await tracedBus(undefined, {
      system: 'activemq',
      tracerProvider: new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }),
      meterProvider: new MeterProvider(),
      propagator: {
        inject: (_, to, setter) => setter.set(to, 'own', '1'),
        extract: (same) => same,
        fields: () => ['own'],
      },
    });
    await bus.respond('headers', ({ headers }) => headers);
    expect((await bus.request('headers')).data).toEqual({ own: '1' });
    expect(exporter.getFinishedSpans()[0].attributes['messaging.system']).toBe('activemq');
    expect([sdk.named('request headers'), await sdk.points(SENT)]).toEqual([[], []]);
  });

  it('applies once, until it is removed', async () => {
    const sdk = startSdk();
    const bus = await openBus();
    const remove = await instrument(bus);
    remove();
    await bus.publish('a', 1);
    await instrument(bus);
    remove();
    await expect(instrument(bus)).rejects.toEqual(failure('INVALID_OPTION', 'already'));
    await bus.publish('a', 1);
    expect(sdk.named('publish a')).toHaveLength(1);
  });

  it('refuses what it cannot use', async () => {
    const bus = await openBus();
    await expect(instrument(Promise.resolve(bus))).rejects.toEqual(failure('INVALID_OPTION', 'a bus'));
    await expect(instrument(bus, { channel: [] })).rejects.toEqual(failure('INVALID_OPTION', '"channels"'));
    await expect(instrument(bus, { channels: ['a/*/b'] })).rejects.toEqual(failure('INVALID_CHANNEL'));
  });
});
