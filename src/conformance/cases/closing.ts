import assert from 'node:assert/strict';
import { deferred } from '../../core/adapter/index.js';
import type { Message } from '../../index.js';
import type { Cases } from '../declare.js';
import { dataOf, fails, range } from '../test-context.js';

export const closing: Cases = (test) => {
  test('sends what was published before close(), and refuses every call after it', async (t) => {
    const received = await t.collect(t.name('a'));
    const bus = await t.connect();
    const states: string[] = [];
    bus.on('state', (state) => states.push(state));
    const published = t.publishAll(t.name('a'), range(100), bus);
    await Promise.all([bus.close(), bus.close(), published]);
    await bus[Symbol.asyncDispose]();
    assert.deepEqual(dataOf(await t.arrived(received, 100)), range(100));
    assert.deepEqual(states, ['closing', 'closed']);
    await fails(bus.publish(t.name('a'), 1), 'CLOSED');
    await fails(t.collect(t.name('a'), {}, bus), 'CLOSED');
    await fails(bus.request(t.name('a')), 'CLOSED');
  });

  test('finishes the messages it has received, and lets their handlers publish', async (t) => {
    const results = await t.collect(t.name('out'));
    const bus = await t.connect();
    const release = deferred();
    await bus.subscribe(t.name('in'), async ({ data }) => {
      await release.promise;
      await bus.publish(t.name('out'), data, t.inOrder);
    });
    await t.publishAll(t.name('in'), range(5));
    await t.until('all five are in memory', () => t.spy(bus).delivered === 5);
    const closed = bus.close();
    release.resolve();
    await closed;
    assert.deepEqual(dataOf(await t.arrived(results, 5)), range(5));
  });

  test('lets a request in flight be answered, whichever side closes', { needs: ['requests'] }, async (t) => {
    const [requester, responder] = await Promise.all([t.connect(), t.connect()]);
    const [started, release] = [deferred(), deferred<string>()];
    await responder.respond(t.name('a'), () => {
      started.resolve();
      return release.promise;
    });
    const reply = requester.request(t.name('a'));
    await started.promise;
    const closed = Promise.all([requester.close(), responder.close()]);
    release.resolve('in time');
    assert.equal((await reply).data, 'in time');
    await closed;
  });

  test('gives up on a stuck handler at its timeout, and leaves the message to the group', {
    needs: ['durableGroups'],
  }, async (t) => {
    t.expect('TIMEOUT');
    const bus = await t.connectAs('worker');
    const stuck: Message[] = [];
    await bus.subscribe(t.name('a'), (message) => stuck.push(message) && deferred().promise, { group: t.group });
    await t.publishAll(t.name('a'), [1, 2]);
    const [{ signal }] = (await t.arrived(stuck, 1)) as [Message];
    await bus.close({ timeout: 20 });
    assert.deepEqual([signal.aborted, stuck.length, t.errors.length], [true, 1, 1]);
    const received = await t.collect(t.name('a'), { group: t.group }, await t.connectAs('worker'));
    assert.deepEqual(dataOf(await t.arrived(received, 2)), [1, 2]);
  });

  test('rejects what still waits when it closes while disconnected', async (t) => {
    const bus = await t.connect();
    await t.collect(t.name('a'), {}, bus);
    t.cut(bus);
    const waiting = [bus.publish(t.name('a'), 1), t.collect(t.name('b'), {}, bus)];
    const refused = Promise.all(waiting.map((call) => fails(call, 'CLOSED')));
    await bus.close({ timeout: 20 });
    await refused;
  });
};
