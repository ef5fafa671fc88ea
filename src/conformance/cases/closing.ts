import assert from 'node:assert/strict';
import { deferred } from '../../core/adapter/index.js';
import type { Message } from '../../index.js';
import { type Cases, dataOf, fails, range } from '../scene.js';

export const closing: Cases = (test) => {
  test('sends what was published before close(), and refuses every call after it', async (s) => {
    const received = await s.collect(s.name('a'));
    const bus = await s.connect();
    const states: string[] = [];
    bus.on('state', (state) => states.push(state));
    const published = s.publishAll(s.name('a'), range(100), bus);
    await Promise.all([bus.close(), bus.close(), published]);
    await bus[Symbol.asyncDispose]();
    assert.deepEqual(dataOf(await s.arrived(received, 100)), range(100));
    assert.deepEqual(states, ['closing', 'closed']);
    await fails(bus.publish(s.name('a'), 1), 'CLOSED');
    await fails(s.collect(s.name('a'), {}, bus), 'CLOSED');
    await fails(bus.request(s.name('a')), 'CLOSED');
  });

  test('finishes the messages it has received, and lets their handlers publish', async (s) => {
    const results = await s.collect(s.name('out'));
    const bus = await s.connect();
    const release = deferred();
    await bus.subscribe(s.name('in'), async ({ data }) => {
      await release.promise;
      await bus.publish(s.name('out'), data, s.inOrder);
    });
    await s.publishAll(s.name('in'), range(5));
    await s.until('all five are in memory', () => s.tap(bus).delivered === 5);
    const closed = bus.close();
    release.resolve();
    await closed;
    assert.deepEqual(dataOf(await s.arrived(results, 5)), range(5));
  });

  test('lets a request in flight be answered, whichever side closes', async (s) => {
    if (await s.lacks('requests')) return;
    const [requester, responder] = await Promise.all([s.connect(), s.connect()]);
    const [started, release] = [deferred(), deferred<string>()];
    await responder.respond(s.name('a'), () => {
      started.resolve();
      return release.promise;
    });
    const reply = requester.request(s.name('a'));
    await started.promise;
    const closed = Promise.all([requester.close(), responder.close()]);
    release.resolve('in time');
    assert.equal((await reply).data, 'in time');
    await closed;
  });

  test('gives up on a stuck handler at its timeout, and leaves the message to the group', async (s) => {
    if (await s.lacks('durableGroups')) return;
    s.expect('TIMEOUT');
    const bus = await s.connectAs('worker');
    const stuck: Message[] = [];
    await bus.subscribe(s.name('a'), (message) => stuck.push(message) && deferred().promise, { group: s.group });
    await s.publishAll(s.name('a'), [1, 2]);
    const [{ signal }] = (await s.arrived(stuck, 1)) as [Message];
    await bus.close({ timeout: 20 });
    assert.deepEqual([signal.aborted, stuck.length, s.errors.length], [true, 1, 1]);
    const received = await s.collect(s.name('a'), { group: s.group }, await s.connectAs('worker'));
    assert.deepEqual(dataOf(await s.arrived(received, 2)), [1, 2]);
  });

  test('rejects what still waits when it closes while disconnected', async (s) => {
    const bus = await s.connect();
    await s.collect(s.name('a'), {}, bus);
    s.cut(bus);
    const waiting = [bus.publish(s.name('a'), 1), s.collect(s.name('b'), {}, bus)];
    const refused = Promise.all(waiting.map((call) => fails(call, 'CLOSED')));
    await bus.close({ timeout: 20 });
    await refused;
  });
};
