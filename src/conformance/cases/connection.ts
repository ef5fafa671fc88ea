import assert from 'node:assert/strict';
import { inspect } from 'node:util';
import { connect } from '../../index.js';
import type { Cases } from '../declare.js';
import { dataOf, fails, range } from '../test-context.js';
import { flood } from './flood.js';

export const connection: Cases = (test, target) => {
  test('describes itself in status()', async (t) => {
    const received = await t.collect(t.name('+'));
    await t.bus.publish(t.name('a'), 1);
    await t.arrived(received, 1);
    const status = t.bus.status();
    const { state, url, subscriptions, counters } = status;
    assert.deepEqual([state, counters.published, counters.received, counters.handled], ['connected', 1, 1, 1]);
    assert.deepEqual(subscriptions, [
      { kind: 'subscriber', pattern: t.name('+'), group: undefined, state: 'active', waiting: 0, running: 0 },
    ]);
    assert.doesNotMatch(url, /[@?]/);
    assert.deepEqual(structuredClone(status), status);
  });

  test('restores its subscriptions after a loss, and then sends what waited, in order', async (t) => {
    const states: string[] = [];
    t.bus.on('state', (state) => states.push(state));
    const received = await t.collect(t.name('+'));
    t.cut(t.bus);
    const published = t.publishAll(t.name('a'), range(50));
    const late = t.collect(t.name('late'));
    assert.equal(t.bus.status().counters.pendingPublishes, 50);
    await t.reconnect(t.bus);
    await published;
    assert.deepEqual(dataOf(await t.arrived(received, 50)), range(50));
    await t.bus.publish(t.name('late'), 1);
    await t.arrived(await late, 1);
    assert.deepEqual([states, t.bus.status().counters.reconnects], [['reconnecting', 'connected'], 1]);
  });

  test('sends again what was unconfirmed when the connection went', { needs: ['confirms'] }, async (t) => {
    const received = await t.collect(t.name('a'));
    const publisher = await t.connect();
    const published = t.publishAll(t.name('a'), range(200), publisher);
    t.cut(publisher);
    await t.reconnect(publisher);
    await published;
    await t.until('all have arrived', () => new Set(dataOf(received)).size === 200);
    assert.deepEqual([...new Set(dataOf(received))], range(200));
  });

  test('rejects a waiting publish at its timeout, on abort or past maxPending, and never sends it', async (t) => {
    const received = await t.collect(t.name('a'));
    const bus = await t.connect({ maxPending: 3 });
    t.cut(bus);
    const controller = new AbortController();
    const reason = new Error('never mind');
    const timedOut = bus.publish(t.name('a'), 'timed out', { ...t.inOrder, timeout: 20 });
    const aborted = bus.publish(t.name('a'), 'aborted', { ...t.inOrder, signal: controller.signal });
    const kept = bus.publish(t.name('a'), 'kept', t.inOrder);
    const overflowing = bus.publish(t.name('a'), 'overflow', t.inOrder);
    controller.abort(reason);
    await Promise.all([fails(overflowing, 'OVERFLOW'), assert.rejects(aborted, reason), fails(timedOut, 'TIMEOUT')]);
    await t.reconnect(bus);
    await kept;
    assert.deepEqual(dataOf(await t.arrived(received, 1)), ['kept']);
  });

  test('asks and answers again after a loss, and sends a request made meanwhile', {
    needs: ['requests'],
  }, async (t) => {
    await t.bus.respond(t.name('echo'), ({ data }) => data);
    await t.bus.request(t.name('echo'), 'before');
    t.cut(t.bus);
    const reply = t.request(t.name('echo'), 'meanwhile');
    await t.reconnect(t.bus);
    assert.equal(await reply, 'meanwhile');
  });

  test('closes, and rejects what waits, when it may not reconnect', async (t) => {
    const bus = await t.connect({ reconnect: { attempts: 2, delay: 5 } });
    const subscription = await bus.subscribe(t.name('a'), () => {});
    t.cut(bus);
    await fails(bus.publish(t.name('a'), 1), 'CONNECTION');
    await subscription.closed;
    await t.until('the bus is closed', () => bus.status().state === 'closed');
    await fails(bus.publish(t.name('a'), 1), 'CLOSED');
  });

  test('subscribes, and makes its first request, while it floods the broker', { uses: 'flood' }, flood);

  test('fails to connect to an address where nothing listens, and names it', { uses: 'unreachable' }, async () => {
    const adapter = await target.unreachable();
    assert.ok((await fails(connect(adapter, target.options), 'CONNECTION')).message.includes(adapter.url));
  });

  test('fails with AUTH on a wrong password, without waiting and without showing it', {
    uses: 'withPassword',
  }, async (t) => {
    const connecting = connect(target.withPassword(`wrong-${t.prefix}`), {
      ...target.options,
      connectTimeout: 600_000,
    });
    assert.ok(!inspect(await fails(connecting, 'AUTH'), { depth: 10 }).includes(t.prefix));
  });

  test("carries on after the broker restarts, with a group's backlog intact", { uses: 'restart' }, async (t) => {
    t.expect('CONNECTION');
    const { durableGroups, requests } = t.capabilities;
    const received = await t.collect(t.name('live'));
    if (requests) await t.bus.respond(t.name('echo'), ({ data }) => data);
    if (durableGroups) await t.bus.declare(t.name('kept'), { group: t.group });
    await t.publishAll(t.name('kept'), range(10));
    await target.restart();
    await t.until('the bus has noticed', () => t.errors.length > 0);
    await t.restored(t.bus);

    await t.publishAll(t.name('live'), ['after']);
    assert.deepEqual(dataOf(await t.arrived(received, 1)), ['after']);
    if (requests) assert.equal(await t.request(t.name('echo'), 'back'), 'back');
    if (durableGroups) {
      assert.deepEqual(dataOf(await t.arrived(await t.collect(t.name('kept'), { group: t.group }), 10)), range(10));
    }
  });
};
