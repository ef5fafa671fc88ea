import { Parser } from '@asyncapi/parser';
import { toJsonSchema, toStandardJsonSchema } from '@valibot/to-json-schema';
import { channel } from 'patchbus';
import { asyncApi } from 'patchbus/asyncapi';
import * as v from 'valibot';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { failure } from '../../support/bus.js';

const info = { title: 'Shop', version: '1.0.0' };
const created = channel('orders/{region}/created', { data: z.object({ id: z.number() }) });
const add = channel('math/add', { data: z.tuple([z.number(), z.number()]), reply: z.number() });
const parser = new Parser();

const single = (target, options = {}) =>
  asyncApi({ info, channels: { it: { channel: target, send: true } }, ...options });

/** The parser's model of a document in which it finds no fault. */
async function parse(document) {
  const text = JSON.stringify(document);
  // The parser would fetch any other reference.
  expect(text).not.toMatch(/"\$ref":"(?!#\/)/);
  const { document: model, diagnostics } = await parser.parse(text);
  expect(diagnostics.filter(({ severity }) => severity <= 1)).toEqual([]);
  return model;
}

const payloadOf = async (document) => (await parse(document)).channels().get('it').messages().all()[0].payload().json();

describe('an AsyncAPI document', () => {
  it('has channels, parameters, operations and replies', async () => {
    const model = await parse(
      asyncApi({
        info,
        servers: { local: 'mqtt://localhost:1883' },
        channels: {
          created: { channel: created, send: true, receive: true, parameters: { region: 'Where it was sold.' } },
          add: { channel: add, receive: true },
          log: { channel: 'logs/{host}', send: true },
        },
      }),
    );
    const operations = model.operations();
    expect(operations.all().map((one) => [one.id(), one.action(), one.channels().all()[0].address()])).toEqual([
      ['created.send', 'send', 'orders/{region}/created'],
      ['created.receive', 'receive', 'orders/{region}/created'],
      ['add.receive', 'receive', 'math/add'],
      ['log.send', 'send', 'logs/{host}'],
    ]);
    expect(model.channels().get('created').parameters().get('region').description()).toBe('Where it was sold.');
    expect(operations.get('created.send').messages().all()[0].payload().required()).toEqual(['id']);
    expect(operations.get('add.receive').reply().messages().all()[0].payload().type()).toBe('number');
  });

  it.each([
    ['mqtts://u:secret@h:8883?token=secret', { host: 'h:8883', protocol: 'secure-mqtt' }, '/'],
    ['amqp://u:se@cret@h/shop', { host: 'h', protocol: 'amqp', protocolVersion: '0.9.1', pathname: '/shop' }, '.'],
    ['amqp1://h', { host: 'h', protocol: 'amqp1', protocolVersion: '1.0' }, '.'],
    ['kafkas://u:secret@a:9092,[::1]:9093', { host: 'a:9092,[::1]:9093', protocol: 'kafka-secure' }, '.'],
    ['wss://h/{bus}?token=secret', { host: 'h', protocol: 'wss', pathname: '/%7Bbus%7D' }, '/'],
  ])('names %s without credentials, and uses its separator in addresses', (url, server, separator) => {
    const document = single(created, { servers: { main: url } });
    expect(document.servers).toEqual({ main: server });
    expect(document.channels.it.address).toBe(['orders', '{region}', 'created'].join(separator));
  });

  it('gives each separator its own channel when the servers differ', async () => {
    const model = await parse(
      single(add, { servers: { edge: 'mqtts://h', log: 'kafkas://a:1,b:2', work: 'amqp://h/shop' } }),
    );
    const places = model
      .operations()
      .all()
      .map((operation) => operation.channels().all()[0]);
    expect(
      places.map((one) => [
        one.address(),
        one
          .servers()
          .all()
          .map((server) => server.id()),
      ]),
    ).toEqual([
      ['math/add', ['edge']],
      ['math.add', ['log', 'work']],
    ]);
  });

  it('writes filled parameters into the address', () => {
    const { address, parameters } = single(created.with({ region: 'eu' })).channels.it;
    expect([address, parameters]).toEqual(['orders/eu/created', undefined]);
  });

  it('describes the payload on the wire: the input of a transform, and a string as text', () => {
    const document = single(channel('a', { data: z.string().transform(Number) }));
    expect(document.components.schemas['it.data'].type).toBe('string');
    expect(document.components.messages.it.contentType).toMatch(/^text\/plain/);
  });

  const zodTree = z.object({ name: z.string(), children: z.array(z.lazy(() => zodTree)) });
  const valibotTree = v.object({ name: v.string(), children: v.array(v.lazy(() => valibotTree)) });
  it.each([
    ['zod', zodTree, {}],
    ['zod, with an id', z.object({ children: z.array(zodTree.meta({ id: 'a tree/node' })) }), {}],
    ['wrapped valibot', toStandardJsonSchema(valibotTree), {}],
    ['valibot, through toJsonSchema', valibotTree, { toJsonSchema }],
  ])('keeps a recursive schema from %s', async (_name, data, options) => {
    const tree = await payloadOf(single(channel('trees', { data, reply: data }), options));
    const child = ({ properties: { children } }) => children.items.allOf?.[0] ?? children.items;
    expect(child(child(child(tree))).properties.name.type).toBe('string');
  });

  it('tells fields from keywords, and keeps definitions with similar names apart', async () => {
    const written = {
      properties: {
        default: { $ref: '#/$defs/a%20b' },
        enum: { $ref: '#/$defs/a_b' },
        c: { $ref: '#/properties/enum' },
      },
      $defs: { 'a b': { type: 'string' }, a_b: { type: 'number' } },
    };
    const before = structuredClone(written);
    const { properties } = await payloadOf(single(created, { toJsonSchema: () => written }));
    expect(Object.values(properties).map(({ type }) => type)).toEqual(['string', 'number', 'number']);
    expect(written).toEqual(before);
  });
});

describe('asyncApi()', () => {
  const entry = (more) => () => asyncApi({ info, channels: { it: { channel: created, ...more } } });
  it.each([
    ['UNSUPPORTED', 'data schema of "a".*toStandardJsonSchema', () => single(channel('a', { data: v.string() }))],
    ['UNSUPPORTED', 'reply schema of "a".*toJsonSchema', () => single(channel('a', { reply: z.date() }))],
    ['INVALID_OPTION', 'plain object', () => single(created, { toJsonSchema: async () => ({}) })],
    ['INVALID_CHANNEL', 'name each level', () => single('orders/*')],
    ['INVALID_CHANNEL', 'braces', () => single(created.with({ region: '{x}' }))],
    ['INVALID_CHANNEL', 'separates', () => single(created.with({ region: 'a.b' }), { servers: { k: 'kafka://h' } })],
    ['INVALID_OPTION', 'Did you mean "receive"', entry({ recieve: true })],
    ['INVALID_OPTION', 'no open parameter "zone"', entry({ parameters: { zone: 'Where.' } })],
    ['INVALID_OPTION', 'send: true', () => asyncApi({ info, channels: { created } })],
    ['INVALID_OPTION', 'cannot be an id', () => asyncApi({ info, channels: { 'a/b': { channel: created } } })],
    ['INVALID_OPTION', '"version"', () => asyncApi({ info: { title: 'Shop' }, channels: {} })],
    ['INVALID_OPTION', '"info"', () => asyncApi()],
  ])('throws %s: %s', (code, text, call) => {
    expect(call).toThrow(failure(code, text));
  });
});
