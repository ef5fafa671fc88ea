import assert from 'node:assert/strict';
import { channel, MessagingError } from '../../index.js';
import type { Cases } from '../declare.js';
import { numberField } from '../schemas.js';
import { dataOf, fails } from '../test-context.js';

export const channels: Cases = (test) => {
  test('matches + to one level, * to one or more and # to none or more, with one copy each', async (t) => {
    const expected = {
      a: ['a'],
      'a/+': ['a/B_-1'],
      'a/*': ['a/B_-1', 'a/B_-1/c'],
      'a/#': ['a', 'a/B_-1', 'a/B_-1/c'],
      '+/B_-1/+': ['a/B_-1/c'],
    };
    const received = await Promise.all(Object.keys(expected).map((pattern) => t.collect(t.name(pattern))));
    for (const suffix of ['ab', 'a', 'a/B_-1', 'a/B_-1/c']) await t.bus.publish(t.name(suffix), 1);
    await Promise.all(Object.values(expected).map((names, index) => t.arrived(received[index] ?? [], names.length)));
    await t.roundTrip();
    assert.deepEqual(
      received.map((messages) => messages.map((message) => message.channel).sort()),
      Object.values(expected).map((names) => names.map(t.name)),
    );
  });

  test('refuses malformed names, and points from a * in the middle to +', async (t) => {
    for (const name of ['', 'a/+', 'a/*', 'a/#', 'a\nb', 'a\0b', '_patchbus/reply/x', 'x'.repeat(2000)]) {
      await fails(t.bus.publish(name, 1), 'INVALID_CHANNEL');
    }
    for (const pattern of ['', 'a/b+', 'a/#/b', '_patchbus/#']) await fails(t.collect(pattern), 'INVALID_CHANNEL');
    assert.match((await fails(t.collect('a/*/b'), 'INVALID_CHANNEL')).message, /"\+"/);
  });

  test('carries an unusual name unchanged, or refuses it as INVALID_CHANNEL on both sides', async (t) => {
    for (const name of [
      t.name('Küche 1'),
      `/${t.name('rooted')}`,
      t.name('a//b'),
      t.name('a:b%2F"c'),
      t.name('heat_*C'),
    ]) {
      const received = await t.collect(name).catch((error: unknown) => error);
      if (Array.isArray(received)) {
        await t.bus.publish(name, 1);
        assert.equal((await t.arrived(received, 1))[0].channel, name);
      } else {
        assert.ok(received instanceof MessagingError && received.code === 'INVALID_CHANNEL', String(received));
        assert.ok((await fails(t.bus.publish(name, 1), 'INVALID_CHANNEL')).message.includes(name));
      }
    }
  });

  test('takes a * inside a level for a character, and says so if it looks like a wildcard', async (t) => {
    const received = await t.collect(t.name('heat*')).catch((error: unknown) => error);
    if (!Array.isArray(received)) return fails(t.bus.publish(t.name('heat*'), 1), 'INVALID_CHANNEL');
    const all = await t.collect(t.name('+'));
    for (const suffix of ['heater', 'heat*']) await t.bus.publish(t.name(suffix), suffix);
    await Promise.all([t.arrived(all, 2), t.arrived(received, 1)]);
    assert.deepEqual(
      [dataOf(received), all.map(({ channel }) => channel).sort()],
      [['heat*'], ['heat*', 'heater'].map(t.name)],
    );
    return assert.match(t.warnings.join(), /matches only itself/);
  });

  test('reads a dot as a separator only where the broker does', async (t) => {
    const received = await t.collect(t.name('#'));
    await t.bus.publish(t.name('orders.created'), 1);
    const [message] = await t.arrived(received, 1);
    assert.equal(message?.channel, t.name(t.capabilities.dotSeparator ? 'orders/created' : 'orders.created'));
    const dotted = t.bus.publish(channel(t.name('{host}')).with({ host: 'a.b' }), 1);
    await (t.capabilities.dotSeparator ? fails(dotted, 'INVALID_CHANNEL') : dotted);
  });

  test("keeps the library's own channels from wildcard subscribers", { needs: ['requests'] }, async (t) => {
    // These match the names of the control and reply channels. "#" would too, but would receive other cases' requests.
    const heard = await Promise.all([t.collect(`+/control/${t.prefix}/#`), t.collect('+/reply/+')]);
    await t.bus.respond(t.name('count'), async function* () {
      for (let value = 0; ; value++) yield value;
    });
    await t.bus.requestMany(t.name('count'), 'ask', { count: 40 }).toArray();
    const ordinary = [t.name(`control/${t.prefix}/end`), t.name('reply/end')];
    for (const name of ordinary) await t.bus.publish(name, 1);
    const names = (): string[] => heard.flat().map((message) => message.channel);
    await t.until('the ordinary channels are heard', () => ordinary.every((name) => names().includes(name)));
    await t.roundTrip();
    assert.deepEqual(
      names().filter((name) => name.includes('patchbus')),
      [],
    );
  });

  test('fills, checks and reads a typed channel', async (t) => {
    t.expect('VALIDATION');
    const created = channel(`${t.prefix}/orders/{region}`, { data: numberField('id') });
    const received: unknown[] = [];
    await t.bus.subscribe(created, ({ params, data }) => received.push([params.region, data.id]));
    const inEurope = created.with({ region: 'eu' });
    await fails(t.bus.publish(created, { id: 1 }), 'INVALID_CHANNEL');
    assert.match((await fails(t.bus.publish(inEurope, { id: 'x' } as never), 'VALIDATION')).message, /id: must be/);
    await t.bus.publish(t.name('orders/eu'), { id: 'unchecked' }, t.inOrder);
    await t.bus.publish(inEurope, { id: 7 }, t.inOrder);
    assert.deepEqual(await t.arrived(received, 1), [['eu', 7]]);
    assert.deepEqual(
      t.errors.map(({ code }) => code),
      ['VALIDATION'],
    );
  });

  test('skips what a filter on the payload rejects', async (t) => {
    const received = await t.collect(t.name('orders'), { filter: '(amount>=100)', prefetch: 2 });
    await t.publishAll(t.name('orders'), [{ amount: 5 }, 'text', { amount: 99 }, {}, { amount: 120 }]);
    assert.deepEqual(dataOf(await t.arrived(received, 1)), [{ amount: 120 }]);
    assert.equal(t.bus.status().counters.skipped, 4);
    await fails(t.collect(t.name('orders'), { filter: '(amount>100)' }), 'INVALID_FILTER');
  });
};
