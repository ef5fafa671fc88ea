import assert from 'node:assert/strict';
import { deferred } from '../../core/adapter/index.js';
import { channel, type Message } from '../../index.js';
import { ascending, type Cases, dataOf, fails, range } from '../scene.js';
import { numberField } from '../schemas.js';

export const requests: Cases = (test) => {
  test('gives each of many concurrent requests its own reply', async (s) => {
    if (await s.lacks('requests')) return;
    const other = await s.connect();
    await other.respond<number>(s.name('math/+'), async ({ data }) => data * 2);
    const ask = (bus: typeof other, offset: number) =>
      Promise.all(range(150).map((value) => bus.request(s.name('math/double'), value + offset)));
    const [ours, theirs] = await Promise.all([ask(s.bus, 0), ask(other, 150)]);
    assert.deepEqual(
      dataOf([...ours, ...theirs]),
      range(300).map((value) => value * 2),
    );
    assert.equal(s.bus.status().counters.pendingRequests, 0);
  });

  test('carries headers and a chosen correlation id, and replies of every kind', async (s) => {
    if (await s.lacks('requests')) return;
    const seen: Message[] = [];
    await s.bus.respond(s.name('echo'), (message) => seen.push(message) && message.data);
    const reply = await s.bus.request(s.name('echo'), 'text', { headers: { a: 'b' }, correlationId: s.prefix });
    assert.deepEqual(
      [seen[0]?.headers, seen[0]?.correlationId, seen[0]?.channel],
      [{ a: 'b' }, s.prefix, s.name('echo')],
    );
    assert.deepEqual([reply.data, reply.headers, reply.correlationId], ['text', {}, s.prefix]);
    for (const value of [undefined, null, Uint8Array.of(1, 255)]) {
      assert.deepEqual((await s.bus.request(s.name('echo'), value)).data, value);
    }
  });

  test('takes its reply on a chosen channel', async (s) => {
    if (await s.lacks('requests')) return;
    await s.bus.respond(s.name('echo'), ({ data }) => data);
    const replies = range(3).map((value) => s.bus.request(s.name('echo'), value, { replyTo: s.name('replies') }));
    assert.deepEqual(dataOf(await Promise.all(replies)), range(3));
  });

  test('shares requests among the responders on a channel', async (s) => {
    if (await s.lacks('requests')) return;
    const handled: unknown[] = [];
    for (const name of ['one', 'two']) {
      await (await s.connect()).respond(s.name('who'), ({ data }) => handled.push(data) && name);
    }
    const replies = await Promise.all(range(40).map((n) => s.bus.request(s.name('who'), n, { key: `key-${n}` })));
    assert.deepEqual(new Set(dataOf(replies)), new Set(['one', 'two']));
    assert.deepEqual(ascending(handled), range(40));
  });

  test("brings a responder's throw as REMOTE, with name, message and code but no stack", async (s) => {
    if (await s.lacks('requests')) return;
    let calls = 0;
    await s.bus.respond(s.name('a'), function secretFrame({ data }) {
      calls++;
      if (data === 'unencodable') return new Map();
      throw Object.assign(new RangeError('too far'), { code: 'E_FAR', secret: 'hidden' });
    });
    const error = await fails(s.bus.request(s.name('a')), 'REMOTE');
    const cause = error.cause as Error & { code: string; secret?: string };
    assert.deepEqual(
      [cause.name, cause.message, cause.code, cause.secret],
      ['RangeError', 'too far', 'E_FAR', undefined],
    );
    assert.doesNotMatch(`${error.stack}${cause.stack}`, /secretFrame/);
    const unencodable = await fails(s.bus.request(s.name('a'), 'unencodable'), 'REMOTE');
    assert.deepEqual([(unencodable.cause as { code: string }).code, calls], ['ENCODE', 2]);
  });

  test('checks the request and the reply of a typed channel', async (s) => {
    if (await s.lacks('requests')) return;
    const half = channel(s.name('half'), { data: numberField('n'), reply: numberField('half') });
    await s.bus.respond(half, ({ data }) => ({ half: data.n === 1 ? ('odd' as never) : data.n / 2 }));
    assert.equal((await s.bus.request(half, { n: 8 })).data.half, 4);
    await fails(s.bus.request(half, {} as never), 'VALIDATION');
    for (const data of [{}, { n: 1 }]) {
      const { cause } = await fails(s.bus.request(s.name('half'), data), 'REMOTE');
      assert.equal((cause as { code: string }).code, 'VALIDATION');
    }
    await fails(s.bus.request(channel(s.name('half'), { reply: numberField('other') }), { n: 2 }), 'VALIDATION');
  });

  test('fails with NO_RESPONDER where the broker can tell, else TIMEOUT, also after the responder has left', async (s) => {
    if (await s.lacks('requests')) return;
    const [code, timeout] = s.capabilities.noResponder
      ? (['NO_RESPONDER', s.patience] as const)
      : (['TIMEOUT', 500] as const);
    assert.ok((await fails(s.bus.request(s.name('a'), 'unheard', { timeout }), code)).message.includes(s.name('a')));
    await (await s.bus.respond(s.name('a'), () => 1)).close();
    await fails(s.bus.request(s.name('a'), 'unheard', { timeout }), code);
    const heard: unknown[] = [];
    await s.bus.respond(s.name('a'), ({ data }) => heard.push(data));
    await s.bus.request(s.name('a'), 'heard');
    assert.deepEqual(heard, ['heard']);
  });

  test("rejects with an abort's reason, and aborts the responder's signal", async (s) => {
    if (await s.lacks('requests')) return;
    const signals: AbortSignal[] = [];
    const responder = await s.connect();
    await responder.respond(
      s.name('a'),
      ({ signal }) => signals.push(signal) && s.until('aborted', () => signal.aborted),
    );
    const controller = new AbortController();
    const reason = new Error('changed my mind');
    const reply = s.bus.request(s.name('a'), 1, { signal: controller.signal, timeout: 600_000 });
    await s.arrived(signals, 1);
    controller.abort(reason);
    await assert.rejects(reply, reason);
    await s.until("the responder's signal aborts", () => signals[0]?.aborted);
    await assert.rejects(s.bus.request(s.name('a'), 1, { signal: controller.signal }), reason);
  });

  test("times out, and aborts the responder's signal even if the requester is gone", async (s) => {
    if (await s.lacks('requests')) return;
    const signals: AbortSignal[] = [];
    await s.bus.respond(s.name('a'), ({ data, signal }) => {
      return data === 'quick' || (signals.push(signal) && s.until('aborted', () => signal.aborted));
    });
    const requester = await s.connect();
    await requester.request(s.name('a'), 'quick');
    await fails(requester.request(s.name('a'), 'slow', { timeout: 1500 }), 'TIMEOUT');
    await s.until("the responder's signal aborts", () => signals[0]?.aborted);

    const orphan = fails(requester.request(s.name('a'), 'slow', { timeout: 3000 }), 'CONNECTION');
    await s.arrived(signals, 2);
    s.cut(requester);
    await orphan;
    await s.until('the deadline passes at the responder', () => signals[1]?.aborted);
  });

  test('does not start a request that expired while it waited', async (s) => {
    if (await s.lacks('requests')) return;
    const release = deferred();
    const started: unknown[] = [];
    await s.bus.respond(s.name('a'), ({ data }) => started.push(data) && release.promise, { concurrency: 1 });
    const first = s.bus.request(s.name('a'), 'first', s.inOrder);
    await s.arrived(started, 1);
    await fails(s.bus.request(s.name('a'), 'expires', { timeout: 100, ...s.inOrder }), 'TIMEOUT');
    await s.roundTrip();
    release.resolve();
    await Promise.all([first, s.bus.request(s.name('a'), 'last', s.inOrder)]);
    assert.deepEqual(started, ['first', 'last']);
  });

  test('lets a handler with a backlog publish and request on its own bus', async (s) => {
    if (await s.lacks('requests')) return;
    const results = await s.collect(s.name('out'));
    await s.bus.respond<number>(s.name('inner'), ({ data }) => data + 1);
    await s.bus.respond(s.name('outer'), async ({ data }) => (await s.bus.request(s.name('inner'), data)).data);
    const handler = async ({ data }: Message): Promise<void> =>
      s.bus.publish(s.name('out'), (await s.bus.request(s.name('outer'), data)).data, s.inOrder);
    await s.bus.subscribe(s.name('in'), handler, { prefetch: 2 });
    await s.publishAll(s.name('in'), range(25));
    assert.deepEqual(dataOf(await s.arrived(results, 25)), range(26).slice(1));
  });

  test('goes on answering while one request takes long', async (s) => {
    if (await s.lacks('requests')) return;
    const release = deferred();
    await s.bus.respond(s.name('a'), ({ data }) => (data === 'slow' ? release.promise : data), { concurrency: 2 });
    const slow = s.bus.request(s.name('a'), 'slow', { timeout: 600_000 });
    const quick = await Promise.all(range(250).map((value) => s.bus.request(s.name('a'), value, { timeout: 600_000 })));
    assert.deepEqual(dataOf(quick), range(250));
    release.resolve();
    await slow;
  });
};
