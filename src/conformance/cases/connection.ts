import assert from 'node:assert/strict';
import { inspect } from 'node:util';
import { connect } from '../../index.js';
import { type Cases, dataOf, fails, range } from '../scene.js';
import { flooding } from './flooding.js';

export const connection: Cases = (test, target) => {
  test('describes itself in status()', async (s) => {
    const received = await s.collect(s.name('+'));
    await s.bus.publish(s.name('a'), 1);
    await s.arrived(received, 1);
    const status = s.bus.status();
    const { state, url, subscriptions, counters } = status;
    assert.deepEqual([state, counters.published, counters.received, counters.handled], ['connected', 1, 1, 1]);
    assert.deepEqual(subscriptions, [
      { kind: 'subscriber', pattern: s.name('+'), group: undefined, state: 'active', waiting: 0, running: 0 },
    ]);
    assert.doesNotMatch(url, /[@?]/);
    assert.deepEqual(structuredClone(status), status);
  });

  test('restores its subscriptions after a loss, and then sends what waited, in order', async (s) => {
    const states: string[] = [];
    s.bus.on('state', (state) => states.push(state));
    const received = await s.collect(s.name('+'));
    s.cut(s.bus);
    const published = s.publishAll(s.name('a'), range(50));
    const late = s.collect(s.name('late'));
    assert.equal(s.bus.status().counters.pendingPublishes, 50);
    await s.mend(s.bus);
    await published;
    assert.deepEqual(dataOf(await s.arrived(received, 50)), range(50));
    await s.bus.publish(s.name('late'), 1);
    await s.arrived(await late, 1);
    assert.deepEqual([states, s.bus.status().counters.reconnects], [['reconnecting', 'connected'], 1]);
  });

  test('sends again what was unconfirmed when the connection went', async (s) => {
    if (await s.lacks('confirms')) return;
    const received = await s.collect(s.name('a'));
    const publisher = await s.connect();
    const published = s.publishAll(s.name('a'), range(200), publisher);
    s.cut(publisher);
    await s.mend(publisher);
    await published;
    await s.until('all have arrived', () => new Set(dataOf(received)).size === 200);
    assert.deepEqual([...new Set(dataOf(received))], range(200));
  });

  test('rejects a waiting publish at its timeout, on abort or past maxPending, and never sends it', async (s) => {
    const received = await s.collect(s.name('a'));
    const bus = await s.connect({ maxPending: 3 });
    s.cut(bus);
    const controller = new AbortController();
    const reason = new Error('never mind');
    const timedOut = bus.publish(s.name('a'), 'timed out', { ...s.inOrder, timeout: 20 });
    const aborted = bus.publish(s.name('a'), 'aborted', { ...s.inOrder, signal: controller.signal });
    const kept = bus.publish(s.name('a'), 'kept', s.inOrder);
    const overflowing = bus.publish(s.name('a'), 'overflow', s.inOrder);
    controller.abort(reason);
    await Promise.all([fails(overflowing, 'OVERFLOW'), assert.rejects(aborted, reason), fails(timedOut, 'TIMEOUT')]);
    await s.mend(bus);
    await kept;
    assert.deepEqual(dataOf(await s.arrived(received, 1)), ['kept']);
  });

  test('asks and answers again after a loss, and sends a request made meanwhile', async (s) => {
    if (await s.lacks('requests')) return;
    await s.bus.respond(s.name('echo'), ({ data }) => data);
    await s.bus.request(s.name('echo'), 'before');
    s.cut(s.bus);
    const reply = s.bus.request(s.name('echo'), 'meanwhile', { timeout: s.patience });
    await s.mend(s.bus);
    assert.equal((await reply).data, 'meanwhile');
  });

  test('closes, and rejects what waits, when it may not reconnect', async (s) => {
    const bus = await s.connect({ reconnect: { attempts: 2, delay: 5 } });
    const subscription = await bus.subscribe(s.name('a'), () => {});
    s.cut(bus);
    await fails(bus.publish(s.name('a'), 1), 'CONNECTION');
    await subscription.closed;
    await s.until('the bus is closed', () => bus.status().state === 'closed');
    await fails(bus.publish(s.name('a'), 1), 'CLOSED');
  });

  if (target.flood) flooding(test, target);

  const { unreachable, withPassword, restart } = target;
  if (unreachable) {
    test('fails to connect to an address where nothing listens, and names it', async () => {
      const adapter = await unreachable.call(target);
      assert.ok((await fails(connect(adapter, target.options), 'CONNECTION')).message.includes(adapter.url));
    });
  }

  if (withPassword) {
    test('fails with AUTH on a wrong password, without waiting and without showing it', async (s) => {
      const connecting = connect(withPassword.call(target, `wrong-${s.prefix}`), {
        ...target.options,
        connectTimeout: 600_000,
      });
      assert.ok(!inspect(await fails(connecting, 'AUTH'), { depth: 10 }).includes(s.prefix));
    });
  }

  if (restart) {
    test("carries on after the broker restarts, with a group's backlog intact", async (s) => {
      s.expect('CONNECTION');
      const { durableGroups, requests } = s.capabilities;
      const received = await s.collect(s.name('live'));
      if (requests) await s.bus.respond(s.name('echo'), ({ data }) => data);
      if (durableGroups) await s.bus.declare(s.name('kept'), { group: s.group });
      await s.publishAll(s.name('kept'), range(10));
      await restart.call(target);
      await s.until('the bus has noticed', () => s.errors.length > 0);
      await s.restored(s.bus);

      await s.bus.publish(s.name('live'), 'after');
      assert.deepEqual(dataOf(await s.arrived(received, 1)), ['after']);
      if (requests) assert.equal((await s.bus.request(s.name('echo'), 'back')).data, 'back');
      if (!durableGroups) return;
      assert.deepEqual(dataOf(await s.arrived(await s.collect(s.name('kept'), { group: s.group }), 10)), range(10));
    });
  }
};
