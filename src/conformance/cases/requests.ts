import assert from 'node:assert/strict';
import { deferred } from '../../core/adapter/index.js';
import { channel, type Message } from '../../index.js';
import type { Cases } from '../declare.js';
import { numberField } from '../schemas.js';
import { ascending, dataOf, fails, NO_TIMEOUT, range } from '../test-context.js';

export const requests: Cases = (test) => {
  test('gives each of many concurrent requests its own reply', { needs: ['requests'] }, async (t) => {
    const other = await t.connect();
    await other.respond<number>(t.name('math/+'), async ({ data }) => data * 2);
    const ask = (bus: typeof other, offset: number) =>
      Promise.all(range(150).map((value) => bus.request(t.name('math/double'), value + offset, NO_TIMEOUT)));
    const [ours, theirs] = await t.wait('all are answered', Promise.all([ask(t.bus, 0), ask(other, 150)]));
    assert.deepEqual(
      dataOf([...ours, ...theirs]),
      range(300).map((value) => value * 2),
    );
    assert.equal(t.bus.status().counters.pendingRequests, 0);
  });

  test('carries headers and a chosen correlation id, and replies of every kind', { needs: ['requests'] }, async (t) => {
    const seen: Message[] = [];
    await t.bus.respond(t.name('echo'), (message) => seen.push(message) && message.data);
    const reply = await t.bus.request(t.name('echo'), 'text', { headers: { a: 'b' }, correlationId: t.prefix });
    assert.deepEqual(
      [seen[0]?.headers, seen[0]?.correlationId, seen[0]?.channel],
      [{ a: 'b' }, t.prefix, t.name('echo')],
    );
    assert.deepEqual([reply.data, reply.headers, reply.correlationId], ['text', {}, t.prefix]);
    for (const value of [undefined, null, Uint8Array.of(1, 255)]) {
      assert.deepEqual((await t.bus.request(t.name('echo'), value)).data, value);
    }
  });

  test('takes its reply on a chosen channel', { needs: ['requests'] }, async (t) => {
    await t.bus.respond(t.name('echo'), ({ data }) => data);
    const replies = range(3).map((value) => t.bus.request(t.name('echo'), value, { replyTo: t.name('replies') }));
    assert.deepEqual(dataOf(await Promise.all(replies)), range(3));
  });

  test('shares requests among the responders on a channel', { needs: ['requests'] }, async (t) => {
    const handled: unknown[] = [];
    for (const name of ['one', 'two']) {
      await (await t.connect()).respond(t.name('who'), ({ data }) => handled.push(data) && name);
    }
    const replies = await Promise.all(range(40).map((n) => t.bus.request(t.name('who'), n, { key: `key-${n}` })));
    assert.deepEqual(new Set(dataOf(replies)), new Set(['one', 'two']));
    assert.deepEqual(ascending(handled), range(40));
  });

  test("brings a responder's throw as REMOTE, with name, message and code but no stack", {
    needs: ['requests'],
  }, async (t) => {
    let calls = 0;
    await t.bus.respond(t.name('a'), function secretFrame({ data }) {
      calls++;
      if (data === 'unencodable') return new Map();
      throw Object.assign(new RangeError('too far'), { code: 'E_FAR', secret: 'hidden' });
    });
    const error = await fails(t.bus.request(t.name('a')), 'REMOTE');
    const cause = error.cause as Error & { code: string; secret?: string };
    assert.deepEqual(
      [cause.name, cause.message, cause.code, cause.secret],
      ['RangeError', 'too far', 'E_FAR', undefined],
    );
    assert.doesNotMatch(`${error.stack}${cause.stack}`, /secretFrame/);
    const unencodable = await fails(t.bus.request(t.name('a'), 'unencodable'), 'REMOTE');
    assert.deepEqual([(unencodable.cause as { code: string }).code, calls], ['ENCODE', 2]);
  });

  test('checks the request and the reply of a typed channel', { needs: ['requests'] }, async (t) => {
    const half = channel(t.name('half'), { data: numberField('n'), reply: numberField('half') });
    await t.bus.respond(half, ({ data }) => ({ half: data.n === 1 ? ('odd' as never) : data.n / 2 }));
    assert.equal((await t.bus.request(half, { n: 8 })).data.half, 4);
    await fails(t.bus.request(half, {} as never), 'VALIDATION');
    for (const data of [{}, { n: 1 }]) {
      const { cause } = await fails(t.bus.request(t.name('half'), data), 'REMOTE');
      assert.equal((cause as { code: string }).code, 'VALIDATION');
    }
    await fails(t.bus.request(channel(t.name('half'), { reply: numberField('other') }), { n: 2 }), 'VALIDATION');
  });

  test('fails with NO_RESPONDER where the broker can tell, else TIMEOUT, also after the responder has left', {
    needs: ['requests'],
  }, async (t) => {
    const [code, timeout] = t.capabilities.noResponder
      ? (['NO_RESPONDER', t.patience] as const)
      : (['TIMEOUT', 500] as const);
    assert.ok((await fails(t.bus.request(t.name('a'), 'unheard', { timeout }), code)).message.includes(t.name('a')));
    await (await t.bus.respond(t.name('a'), () => 1)).close();
    await fails(t.bus.request(t.name('a'), 'unheard', { timeout }), code);
    const heard: unknown[] = [];
    await t.bus.respond(t.name('a'), ({ data }) => heard.push(data));
    await t.bus.request(t.name('a'), 'heard');
    assert.deepEqual(heard, ['heard']);
  });

  test("rejects with an abort's reason, and aborts the responder's signal", { needs: ['requests'] }, async (t) => {
    const signals: AbortSignal[] = [];
    const responder = await t.connect();
    await responder.respond(
      t.name('a'),
      ({ signal }) => signals.push(signal) && t.until('aborted', () => signal.aborted),
    );
    const controller = new AbortController();
    const reason = new Error('changed my mind');
    const reply = t.bus.request(t.name('a'), 1, { signal: controller.signal, ...NO_TIMEOUT });
    await t.arrived(signals, 1);
    controller.abort(reason);
    await assert.rejects(reply, reason);
    await t.until("the responder's signal aborts", () => signals[0]?.aborted);
    await assert.rejects(t.bus.request(t.name('a'), 1, { signal: controller.signal }), reason);
  });

  test("times out, and aborts the responder's signal even if the requester is gone", {
    needs: ['requests'],
  }, async (t) => {
    const signals: AbortSignal[] = [];
    await t.bus.respond(t.name('a'), ({ data, signal }) => {
      return data === 'quick' || (signals.push(signal) && t.until('aborted', () => signal.aborted));
    });
    const requester = await t.connect();
    await requester.request(t.name('a'), 'quick');
    await fails(requester.request(t.name('a'), 'slow', { timeout: 1500 }), 'TIMEOUT');
    await t.until("the responder's signal aborts", () => signals[0]?.aborted);

    const orphan = fails(requester.request(t.name('a'), 'slow', { timeout: 3000 }), 'CONNECTION');
    await t.arrived(signals, 2);
    t.cut(requester);
    await orphan;
    await t.until('the deadline passes at the responder', () => signals[1]?.aborted);
  });

  test('does not start a request that expired while it waited', { needs: ['requests'] }, async (t) => {
    const release = deferred();
    const started: unknown[] = [];
    await t.bus.respond(t.name('a'), ({ data }) => started.push(data) && release.promise, { concurrency: 1 });
    const first = t.bus.request(t.name('a'), 'first', t.inOrder);
    await t.arrived(started, 1);
    await fails(t.bus.request(t.name('a'), 'expires', { timeout: 100, ...t.inOrder }), 'TIMEOUT');
    await t.roundTrip();
    release.resolve();
    await Promise.all([first, t.bus.request(t.name('a'), 'last', t.inOrder)]);
    assert.deepEqual(started, ['first', 'last']);
  });

  test('lets a handler with a backlog publish and request on its own bus', { needs: ['requests'] }, async (t) => {
    const results = await t.collect(t.name('out'));
    await t.bus.respond<number>(t.name('inner'), ({ data }) => data + 1);
    await t.bus.respond(t.name('outer'), ({ data }) => t.request(t.name('inner'), data));
    const handler = async ({ data }: Message) => t.publishAll(t.name('out'), [await t.request(t.name('outer'), data)]);
    await t.bus.subscribe(t.name('in'), handler, { prefetch: 2 });
    await t.publishAll(t.name('in'), range(25));
    assert.deepEqual(dataOf(await t.arrived(results, 25)), range(26).slice(1));
  });

  test('goes on answering while one request takes long', { needs: ['requests'] }, async (t) => {
    const release = deferred();
    await t.bus.respond(t.name('a'), ({ data }) => (data === 'slow' ? release.promise : data), { concurrency: 2 });
    const slow = t.bus.request(t.name('a'), 'slow', NO_TIMEOUT);
    const quick = await Promise.all(range(250).map((value) => t.bus.request(t.name('a'), value, NO_TIMEOUT)));
    assert.deepEqual(dataOf(quick), range(250));
    release.resolve();
    await slow;
  });
};
