import assert from 'node:assert/strict';
import { type Cases, dataOf, fails, range } from '../scene.js';

/** Longer than any test, so that only the responder can end the stream. */
const NEVER = { timeout: 600_000 };

export const replyStreams: Cases = (test) => {
  test('ends when a sharing responder finishes, with many replies, one or none', async (s) => {
    if (await s.lacks('requests')) return;
    await s.bus.respond(s.name('one'), () => 'only');
    await s.bus.respond<number>(s.name('many'), async function* ({ data }) {
      yield* range(data);
    });
    assert.deepEqual(dataOf(await s.bus.requestMany(s.name('many'), 100, NEVER).toArray()), range(100));
    assert.deepEqual(await s.bus.requestMany(s.name('many'), 0, NEVER).toArray(), []);
    assert.deepEqual(dataOf(await s.bus.requestMany(s.name('one'), 0, NEVER).toArray()), ['only']);
    assert.equal((await s.bus.request(s.name('many'), 5)).data, 0);
  });

  test('paces a responder by its requester, and stops it when the requester leaves', async (s) => {
    if (await s.lacks('requests')) return;
    let produced = 0;
    let stopped = false;
    await (await s.connect()).respond(s.name('a'), async function* () {
      try {
        for (;;) yield produced++;
      } finally {
        stopped = true;
      }
    });
    for await (const { data } of s.bus.requestMany<number>(s.name('a'), null, NEVER)) {
      if (data === 0) await s.roundTrip();
      assert.ok(produced <= data + 33, `${produced} were made when reply ${data} was read`);
      if (data === 80) break;
    }
    await s.until('the generator is closed', () => stopped);
  });

  test('does not run an endless responder for a plain publish', async (s) => {
    if (await s.lacks('requests')) return;
    let [produced, stopped] = [0, false];
    await s.bus.respond(s.name('a'), async function* () {
      try {
        while (produced < 1000) yield produced++;
      } finally {
        stopped = true;
      }
    });
    await s.bus.publish(s.name('a'), 1);
    await s.until('the generator is closed', () => stopped);
    assert.equal(produced, 1);
  });

  test('gathers from broadcast responders, until count or quietly until the timeout', async (s) => {
    if (await s.lacks('requests')) return;
    for (const name of ['one', 'two']) await (await s.connect()).respond(s.name('a'), () => name, { broadcast: true });
    for (const options of [{ count: 2, ...NEVER }, { timeout: 2500 }]) {
      assert.deepEqual(dataOf(await s.bus.requestMany(s.name('a'), null, options).toArray()).sort(), ['one', 'two']);
    }
    assert.equal(s.bus.status().counters.pendingRequests, 0);
  });

  test('gives the replies before a throw, and then REMOTE', async (s) => {
    if (await s.lacks('requests')) return;
    await s.bus.respond(s.name('a'), async function* () {
      yield* [1, 2];
      throw new Error('ran dry');
    });
    const received: unknown[] = [];
    const reading = s.bus.requestMany(s.name('a'), null, NEVER).forEach(({ data }) => void received.push(data));
    assert.match((await fails(reading, 'REMOTE')).message, /ran dry/);
    assert.deepEqual(received, [1, 2]);
  });

  for (const [how, code] of [
    ['closes', 'REMOTE'],
    ['dies', 'TIMEOUT'],
  ] as const) {
    test(`fails when the responder ${how} in mid-stream`, async (s) => {
      if (await s.lacks('requests')) return;
      s.expect('TIMEOUT');
      const responder = await s.connect();
      const subscription = await responder.respond(s.name('a'), async function* ({ signal }) {
        yield 1;
        await s.until('the responder is stopped', () => signal.aborted);
      });
      await s.bus.request(s.name('a'));
      const stream = s.bus.requestMany(s.name('a'), null, how === 'dies' ? { timeout: 2500 } : NEVER);
      const reading = stream.forEach(async () => {
        if (how === 'dies') s.cut(responder);
        else await subscription.close({ timeout: 0 });
      });
      await fails(reading, code);
    });
  }
};
