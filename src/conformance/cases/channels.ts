import assert from 'node:assert/strict';
import { channel, MessagingError } from '../../index.js';
import { type Cases, dataOf, fails } from '../scene.js';
import { numberField } from '../schemas.js';

export const channels: Cases = (test) => {
  test('matches + to one level, * to one or more and # to none or more, with one copy each', async (s) => {
    const expected = {
      a: ['a'],
      'a/+': ['a/B_-1'],
      'a/*': ['a/B_-1', 'a/B_-1/c'],
      'a/#': ['a', 'a/B_-1', 'a/B_-1/c'],
      '+/B_-1/+': ['a/B_-1/c'],
    };
    const received = await Promise.all(Object.keys(expected).map((pattern) => s.collect(s.name(pattern))));
    for (const suffix of ['ab', 'a', 'a/B_-1', 'a/B_-1/c']) await s.bus.publish(s.name(suffix), 1);
    await Promise.all(Object.values(expected).map((names, index) => s.arrived(received[index] ?? [], names.length)));
    await s.roundTrip();
    assert.deepEqual(
      received.map((messages) => messages.map((message) => message.channel).sort()),
      Object.values(expected).map((names) => names.map(s.name)),
    );
  });

  test('refuses malformed names, and points from a * in the middle to +', async (s) => {
    for (const name of ['', 'a/+', 'a/*', 'a/#', 'a\nb', 'a\0b', '_patchbus/reply/x', 'x'.repeat(2000)]) {
      await fails(s.bus.publish(name, 1), 'INVALID_CHANNEL');
    }
    for (const pattern of ['', 'a/b+', 'a/#/b', '_patchbus/#']) await fails(s.collect(pattern), 'INVALID_CHANNEL');
    assert.match((await fails(s.collect('a/*/b'), 'INVALID_CHANNEL')).message, /"\+"/);
  });

  test('carries an unusual name unchanged, or refuses it as INVALID_CHANNEL on both sides', async (s) => {
    for (const name of [s.name('Küche 1'), `/${s.name('rooted')}`, s.name('a//b'), s.name('a:b%2F"c')]) {
      const received = await s.collect(name).catch((error: unknown) => error);
      if (Array.isArray(received)) {
        await s.bus.publish(name, 1);
        assert.equal((await s.arrived(received, 1))[0].channel, name);
      } else {
        assert.ok(received instanceof MessagingError && received.code === 'INVALID_CHANNEL', String(received));
        assert.ok((await fails(s.bus.publish(name, 1), 'INVALID_CHANNEL')).message.includes(name));
      }
    }
  });

  test('reads a dot as a separator only where the broker does', async (s) => {
    const received = await s.collect(s.name('#'));
    await s.bus.publish(s.name('orders.created'), 1);
    const [message] = await s.arrived(received, 1);
    assert.equal(message?.channel, s.name(s.capabilities.dotSeparator ? 'orders/created' : 'orders.created'));
    if (!s.capabilities.dotSeparator) return;
    await fails(s.bus.publish(channel(s.name('{host}')).with({ host: 'a.b' }), 1), 'INVALID_CHANNEL');
  });

  test("keeps the library's own channels from wildcard subscribers", async (s) => {
    if (await s.lacks('requests')) return;
    // These match the names of the control and reply channels. "#" would too, but would hear other tests' requests.
    const heard = await Promise.all([s.collect(`+/control/${s.prefix}/#`), s.collect('+/reply/+')]);
    await s.bus.respond(s.name('count'), async function* () {
      for (let value = 0; ; value++) yield value;
    });
    await s.bus.requestMany(s.name('count'), 'ask', { count: 40 }).toArray();
    const ordinary = [s.name(`control/${s.prefix}/end`), s.name('reply/end')];
    for (const name of ordinary) await s.bus.publish(name, 1);
    const names = (): string[] => heard.flat().map((message) => message.channel);
    await s.until('the ordinary channels are heard', () => ordinary.every((name) => names().includes(name)));
    await s.roundTrip();
    assert.deepEqual(
      names().filter((name) => name.includes('patchbus')),
      [],
    );
  });

  test('fills, checks and reads a typed channel', async (s) => {
    s.expect('VALIDATION');
    const created = channel(`${s.prefix}/orders/{region}`, { data: numberField('id') });
    const received: unknown[] = [];
    await s.bus.subscribe(created, ({ params, data }) => received.push([params.region, data.id]));
    const inEurope = created.with({ region: 'eu' });
    await fails(s.bus.publish(created, { id: 1 }), 'INVALID_CHANNEL');
    assert.match((await fails(s.bus.publish(inEurope, { id: 'x' } as never), 'VALIDATION')).message, /id: must be/);
    await s.bus.publish(s.name('orders/eu'), { id: 'unchecked' }, s.inOrder);
    await s.bus.publish(inEurope, { id: 7 }, s.inOrder);
    assert.deepEqual(await s.arrived(received, 1), [['eu', 7]]);
    assert.deepEqual(
      s.errors.map(({ code }) => code),
      ['VALIDATION'],
    );
  });

  test('skips what a filter on the payload rejects', async (s) => {
    const received = await s.collect(s.name('orders'), { filter: '(amount>=100)', prefetch: 2 });
    await s.publishAll(s.name('orders'), [{ amount: 5 }, 'text', { amount: 99 }, {}, { amount: 120 }]);
    assert.deepEqual(dataOf(await s.arrived(received, 1)), [{ amount: 120 }]);
    await fails(s.collect(s.name('orders'), { filter: '(amount>100)' }), 'INVALID_FILTER');
  });
};
