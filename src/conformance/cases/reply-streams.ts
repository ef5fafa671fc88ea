import assert from 'node:assert/strict';
import type { Cases } from '../declare.js';
import { dataOf, fails, NO_TIMEOUT, range } from '../test-context.js';

export const replyStreams: Cases = (test) => {
  test('ends when a sharing responder finishes, with many replies, one or none', { needs: ['requests'] }, async (t) => {
    await t.bus.respond(t.name('one'), () => 'only');
    await t.bus.respond<number>(t.name('many'), async function* ({ data }) {
      yield* range(data);
    });
    assert.deepEqual(dataOf(await t.bus.requestMany(t.name('many'), 100, NO_TIMEOUT).toArray()), range(100));
    assert.deepEqual(await t.bus.requestMany(t.name('many'), 0, NO_TIMEOUT).toArray(), []);
    assert.deepEqual(dataOf(await t.bus.requestMany(t.name('one'), 0, NO_TIMEOUT).toArray()), ['only']);
    assert.equal((await t.bus.request(t.name('many'), 5)).data, 0);
  });

  test('paces a responder by its requester, and stops it when the requester leaves', {
    needs: ['requests'],
  }, async (t) => {
    let produced = 0;
    let stopped = false;
    await (await t.connect()).respond(t.name('a'), async function* () {
      try {
        for (;;) yield produced++;
      } finally {
        stopped = true;
      }
    });
    for await (const { data } of t.bus.requestMany<number>(t.name('a'), null, NO_TIMEOUT)) {
      if (data === 0) await t.roundTrip();
      assert.ok(produced <= data + 33, `${produced} were made when reply ${data} was read`);
      if (data === 80) break;
    }
    await t.until('the generator is closed', () => stopped);
  });

  test('does not run an endless responder for a plain publish', { needs: ['requests'] }, async (t) => {
    let [produced, stopped] = [0, false];
    await t.bus.respond(t.name('a'), async function* () {
      try {
        while (produced < 1000) yield produced++;
      } finally {
        stopped = true;
      }
    });
    await t.bus.publish(t.name('a'), 1);
    await t.until('the generator is closed', () => stopped);
    assert.equal(produced, 1);
  });

  test('gathers from broadcast responders, until count or quietly until the timeout', {
    needs: ['requests'],
  }, async (t) => {
    for (const name of ['one', 'two']) await (await t.connect()).respond(t.name('a'), () => name, { broadcast: true });
    for (const options of [{ count: 2, ...NO_TIMEOUT }, { timeout: 2500 }]) {
      assert.deepEqual(dataOf(await t.bus.requestMany(t.name('a'), null, options).toArray()).sort(), ['one', 'two']);
    }
    assert.equal(t.bus.status().counters.pendingRequests, 0);
  });

  test('gives the replies before a throw, and then REMOTE', { needs: ['requests'] }, async (t) => {
    await t.bus.respond(t.name('a'), async function* () {
      yield* [1, 2];
      throw new Error('ran dry');
    });
    const received: unknown[] = [];
    const reading = t.bus.requestMany(t.name('a'), null, NO_TIMEOUT).forEach(({ data }) => void received.push(data));
    assert.match((await fails(reading, 'REMOTE')).message, /ran dry/);
    assert.deepEqual(received, [1, 2]);
  });

  for (const [how, code] of [
    ['closes', 'REMOTE'],
    ['dies', 'TIMEOUT'],
  ] as const) {
    test(`fails when the responder ${how} in mid-stream`, { needs: ['requests'] }, async (t) => {
      t.expect('TIMEOUT');
      const responder = await t.connect();
      const subscription = await responder.respond(t.name('a'), async function* ({ signal }) {
        yield 1;
        await t.until('the responder is stopped', () => signal.aborted);
      });
      await t.bus.request(t.name('a'));
      const stream = t.bus.requestMany(t.name('a'), null, how === 'dies' ? { timeout: 2500 } : NO_TIMEOUT);
      const reading = stream.forEach(async () => {
        if (how === 'dies') t.cut(responder);
        else await subscription.close({ timeout: 0 });
      });
      await fails(reading, code);
    });
  }
};
