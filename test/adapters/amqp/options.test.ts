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
    [{ url: `${url}?heartbeat=30` }, /no option "heartbeat".*keepAlive/],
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
