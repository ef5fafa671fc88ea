import fc from 'fast-check';
import { amqp } from 'patchbus/amqp';
import { describe, expect, it } from 'vitest';
import { queueName } from '../../../adapters/amqp/names.js';
import { fromDotted, toDotted } from '../../../adapters/shared/dotted-names.js';

const url = 'amqp://localhost';

describe('amqp()', () => {
  it.each([
    [undefined, /must start with a scheme/],
    [{ url: 'mqtt://localhost' }, /use amqp:\/\/, amqps:\/\//],
    [{ url: 'amqp://' }, /names a host/],
    [{ url, exchang: 'shop' }, /Did you mean "exchange"/],
    [{ url, heartbeat: 30 }, /no option "heartbeat".*keepAlive/],
    [{ url: `${url}?hartbeat=30` }, /Did you mean "heartbeat"/],
    [{ url: `${url}?heartbeat=1.5` }, /"heartbeat".*whole number of seconds/],
    [{ url: `${url}?heartbeat=5&keepAlive=5000` }, /both "heartbeat" and "keepAlive"/],
    [{ url: `${url}?frame_max=100` }, /"frame_max".*from 4096/],
    [{ url: `${url}?channelMax=70000` }, /"channelMax".*to 65535/],
    [{ url: `${url}?connection_timeout=soon` }, /"connection_timeout".*milliseconds/],
    [{ url: `${url}?auth_mechanism=magic&auth_mechanism=plain` }, /"auth_mechanism".*'external'/],
    [{ url: `${url}?cacertfile=ca.pem` }, /"cacertfile".*amqps:/],
    [{ url: 'amqps://localhost?verify=yes' }, /'verify_peer' or 'verify_none'/],
    [{ url: 'amqps://localhost?keyfile=key.pem' }, /without "certfile"/],
    [{ url: `${url}?queueType=stream` }, /'classic' or 'quorum'/],
    [{ url, exchange: 'ü'.repeat(128) }, /1 to 255 bytes/],
    [{ url, consumeFrom: { a: '' } }, /queue names/],
    [{ url, sendTo: new Map([['a', 'b']]) }, /plain object/],
    [{ url, queueArguments: { 'x-queue-type': 'quorum' } }, /use the option "queueType"/],
    [{ url, queueArguments: { 'x-single-active-consumer': true } }, /use the option "exclusive"/],
  ])('refuses %j', (options, text) => {
    expect(() => amqp(options)).toThrow(
      expect.objectContaining({ code: 'INVALID_OPTION', message: expect.stringMatching(text) }),
    );
  });

  it('refuses a wildcard as a channel to send on', () => {
    expect(() => amqp({ url, sendTo: { 'jobs/+': 'jobs' } })).toThrow(/wildcards/);
  });

  it('has a scope of its own for each exchange and set of named queues', () => {
    const scopeOf = (options) => amqp({ url, ...options }).scope;
    const different = [
      {},
      { exchange: 'a' },
      { url: `${url}?exchange=b` },
      { sendTo: { a: 'q' } },
      { consumeFrom: { a: 'q' } },
    ];
    expect(new Set(different.map(scopeOf)).size).toBe(different.length);
    expect(scopeOf({ exchange: 'amq.topic', queueType: 'quorum' })).toBe(scopeOf({}));
    expect(scopeOf({ sendTo: { 'a.b': 'q', c: 'r' } })).toBe(scopeOf({ sendTo: { c: 'r', 'a/b': 'q' } }));
  });

  it('shows its address without credentials or query', () => {
    expect(amqp({ url: 'amqps://app:p@ss@one,two:5000/shop?declare=false' }).url).toBe('amqps://one,two:5000/shop');
  });
});

describe('names', () => {
  it('spells a long queue name the same in every release', () => {
    expect(queueName('group', `g:${'x'.repeat(300)}`)).toBe(
      `patchbus.group~76165d3a1deed1f7f6c82a63e8cf97e9:g:${'x'.repeat(205)}`,
    );
  });

  it('gives each exchange, group and pattern a queue name of its own that fits', () => {
    const part = fc.string({
      unit: fc.constantFrom('a', ':', '@', '%3A', '~', '🌍'.repeat(40)),
      minLength: 1,
      maxLength: 4,
    });
    const owners = new Map();
    const property = fc.property(part, fc.constantFrom('a', 'a.a'), part, (exchange, group, pattern) => {
      const name = queueName('group', `${group}:${pattern}`, exchange);
      const owner = [exchange, group, pattern];
      expect([Buffer.byteLength(name) <= 255, name.isWellFormed()]).toEqual([true, true]);
      expect(owners.get(name) ?? owner).toEqual(owner);
      owners.set(name, owner);
    });
    fc.assert(property, { seed: 1, numRuns: 3000 });
  });

  it("turns a third party's routing key into a channel that maps back to it", () => {
    const key = fc.string({ unit: fc.constantFrom('a', '.', '/', '%', 'ü', '2') });
    fc.assert(
      fc.property(key, (one) => toDotted(fromDotted(one)) === one),
      { seed: 1 },
    );
  });
});
