import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { kafka } from 'patchbus/kafka';
import { describe, expect, it } from 'vitest';

const url = 'kafka://localhost';

describe('kafka()', () => {
  it('shows its brokers without the user, the password and the query', () => {
    expect(kafka({ url: 'kafkas://app:secret@a:9093,[::1]:9094?sasl=scram-sha-512' }).url).toBe(
      'kafkas://a:9093,[::1]:9094',
    );
  });

  it.each([
    [{ url, partition: 2 }, '"partitions"'],
    [{ url: `${url}?topicLevel=1` }, '"topicLevels"'],
    [{ url: `${url}?partitions=0` }, 'whole number'],
    [{ url: `${url}?createTopics=no` }, 'true or false'],
    [{ url, sasl: 'gssapi' }, "'scram-sha-256'"],
    [{ url, native: { brokers: [] } }, 'socketFactory'],
    [{ url, native: { sasl: {} } }, '"mechanism"'],
    [{ url, sessionTimeout: 6000, heartbeatInterval: 4000 }, 'half of "sessionTimeout"'],
    [{ url: 'kafka://' }, 'one or more brokers'],
    [{ url: `${url}/orders` }, 'no path'],
    [{ url: 'amqp://localhost' }, 'kafka://'],
    [undefined, 'scheme'],
  ])('refuses %j', (options, text) => {
    const refusal = { code: 'INVALID_OPTION', message: expect.stringContaining(text) };
    expect(() => kafka(options)).toThrow(expect.objectContaining(refusal));
  });

  it.each(['orders/+/created', 'a/*', '#', '_private/A-1', '__mine', 'x'.repeat(249)])('carries %s', (name) => {
    expect(kafka({ url }).checkName(name)).toBeUndefined();
  });

  it.each([
    ['home/Küche', 'only letters'],
    ['a b', 'only letters'],
    ['a//b', 'empty'],
    ['/a', 'empty'],
    ['x'.repeat(250), '249'],
    ['__consumer_offsets', "Kafka's own"],
  ])('cannot carry %s', (name, why) => {
    expect(kafka({ url }).checkName(name)).toContain(why);
  });

  it('restricts only the levels that name the topic', () => {
    const { checkName } = kafka({ url, topicLevels: 1 });
    expect([checkName(`home/Küche/${'x'.repeat(300)}`), checkName('Küche/home')]).toEqual([
      undefined,
      expect.any(String),
    ]);
  });

  it('imports kafkajs in one file only', () => {
    const importers = ['src', 'adapters']
      .flatMap((folder) => readdirSync(folder, { recursive: true }).map((file) => join(folder, file)))
      .filter((file) => file.endsWith('.ts') && /['"]kafkajs['"/]/.test(readFileSync(file, 'utf8')));
    expect(importers).toEqual(['adapters/kafka/client/client-internals.ts']);
  });
});
