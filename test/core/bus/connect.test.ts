import { inspect } from 'node:util';
import fc from 'fast-check';
import { connect, MessagingError } from 'patchbus';
import { parseBrokerUrl } from 'patchbus/adapter';
import { memory } from 'patchbus/memory';
import { describe, expect, it, vi } from 'vitest';
import { SpyAdapter } from '../../../src/conformance/spy-adapter.js';
import { collect, dataOf, failure, openBus } from '../../support/bus.js';

describe('broker URLs', () => {
  it('come apart, with several hosts and IPv6', () => {
    expect(parseBrokerUrl('Kafka://us%20er:p%40ss@a:9092,[::1]:9093,b/path?x=1')).toMatchObject({
      scheme: 'kafka',
      username: 'us er',
      password: 'p@ss',
      hosts: [
        { host: 'a', port: 9092 },
        { host: '::1', port: 9093 },
        { host: 'b', port: undefined },
      ],
      path: '/path',
      safe: 'kafka://a:9092,[::1]:9093,b/path',
    });
  });

  it('give back any password, escaped or not, and never show it', () => {
    const passwords = fc.string({ unit: fc.constantFrom(...'@/?#:,[] &=+\\üa1') }).map((text) => `S3${text}cret`);
    const check = (password, escaped) => {
      const url = parseBrokerUrl(`mqtt://user:${escaped ? encodeURIComponent(password) : password}@host:1?a=b`);
      expect([url.password, url.safe]).toEqual([password, 'mqtt://host:1']);
    };
    fc.assert(fc.property(passwords, fc.boolean(), check), { seed: 2, numRuns: 500 });
  });

  it('either parse or fail with INVALID_OPTION, whatever they hold', () => {
    const check = (rest) => {
      try {
        expect(parseBrokerUrl(`mqtt://${rest}`).safe).not.toContain('@');
      } catch (error) {
        expect(error).toEqual(failure('INVALID_OPTION'));
      }
    };
    fc.assert(fc.property(fc.string({ unit: fc.constantFrom(...'@/?#:,[]%\n\0a9.') }), check), {
      seed: 3,
      numRuns: 2000,
    });
  });
});

describe('connect()', () => {
  it.each([
    ['redis://app:hunter2@localhost', /"redis:\/\/" is unknown: use .*mqtt:\/\//],
    ['app:hunter2@localhost', /must start with a scheme/],
    ['mqtt://app:hunter2', /port/],
    ['mqtt://app:hunter2@localhost:99999', /port/],
    ['mqtt://app:hunter2@', /one host/],
    ['mqtt://app:hunter2@localhost?keepalive=5', /Did you mean "keepAlive"/],
    ['mqtt://localhost?password=hunter2', /no option "password"/],
    ['mqtt://localhost?qos=hunter2', /0 or 1 or 2/],
    ['memory://app:hunter2@name', /no credentials/],
    [undefined, /takes a URL/],
  ])('refuses %s clearly, without the password', async (url, text) => {
    const error = await connect(url).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(MessagingError);
    expect(error).toEqual(failure('INVALID_OPTION', text));
    expect(inspect(error, { depth: 10 })).not.toContain('hunter2');
  });

  it.each([
    [{ clientID: 'a' }, /Did you mean "clientId"/],
    [{ reconnect: { dealy: 1 } }, /Did you mean "delay"/],
    [{ tls: { ca: 5 } }, /PEM/],
    [{ logger: {} }, /warn and error/],
    [{ codecs: [{}] }, /contentType, encode, decode/],
    [null, /must be an object/],
  ])('refuses the options %j', async (options, text) => {
    await expect(connect('memory://', options)).rejects.toEqual(failure('INVALID_OPTION', text));
  });

  it('gives up at connectTimeout, and closes a connection that comes too late', async () => {
    const close = vi.fn(async () => {});
    const slow = {
      name: 'Slow',
      url: 'slow://x',
      connect: ({ signal }) => new Promise((done) => (signal.onabort = () => done({ close }))),
    };
    await expect(connect(slow, { connectTimeout: 10 })).rejects.toEqual(failure('CONNECTION', /slow:\/\/x.*10 ms/));
    await expect.poll(() => close.mock.calls).toHaveLength(1);
  });

  it('shares a memory broker among the buses that name it, and no others', async () => {
    const urls = ['memory://shared', new URL('memory://shared'), 'memory://other', 'memory://', 'memory://'];
    const buses = await Promise.all(urls.map((url) => openBus(url)));
    const received = await Promise.all(buses.map((bus) => collect(bus, 'a')));
    await Promise.all([buses[0].publish('a', 'named'), buses[3].publish('a', 'unnamed')]);
    await expect.poll(() => received.map(dataOf)).toEqual([['named'], ['named'], [], ['unnamed'], []]);
  });
});

it('tells every listener of states in the same order, even if one closes the bus', async () => {
  const spy = new SpyAdapter(memory());
  const [bus, states] = [await openBus(spy.adapter), []];
  bus.on('state', () => bus.close());
  bus.on('state', (state) => states.push(state));
  spy.cut();
  await expect.poll(() => states).toEqual(['reconnecting', 'closing', 'closed']);
});

describe('background failures', () => {
  async function failOnce(options, listen) {
    const bus = await connect(memory(), options);
    listen?.(bus);
    await bus.subscribe('a', () => Promise.reject(new Error('red\u001b[31m\nforged')), { retry: false });
    await bus.publish('a', 1);
    await bus.close();
  }

  it('go to stderr by default, on one printable line', async () => {
    const stderr = vi.spyOn(console, 'error').mockImplementation(() => {});
    await failOnce();
    expect(stderr.mock.calls).toEqual([
      [expect.stringMatching(/^patchbus: REJECTED: The handler for "a" failed\P{Cc}*$/u)],
    ]);
    stderr.mockRestore();
  });

  it('go to the listeners instead of the logger, and a listener that throws harms nothing', async () => {
    const logger = { warn: vi.fn(), error: vi.fn() };
    const heard = [];
    await failOnce({ logger }, (bus) => {
      bus.on('error', () => Promise.reject(new Error('deaf')));
      bus.on('error', (error) => heard.push(error));
      bus.on('error', () => heard.push('removed'))();
    });
    expect(heard).toEqual([failure('REJECTED')]);
    expect(logger.error.mock.calls).toEqual([['A listener threw: deaf.']]);
  });
});
