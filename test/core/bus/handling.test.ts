import { inspect } from 'node:util';
import { channel } from 'patchbus';
import { deferred } from 'patchbus/adapter';
import { memory } from 'patchbus/memory';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { z } from 'zod';
import { SpyAdapter } from '../../../src/conformance/spy-adapter.js';
import { collect, dataOf, failure, openBus, range } from '../../support/bus.js';
import { sendPacket } from '../../support/packets.js';

afterEach(() => vi.useRealTimers());

describe('retry', () => {
  it('waits delay, then factor times as long, up to maxDelay', async () => {
    vi.useFakeTimers({ now: 0 });
    const bus = await openBus();
    const times = [];
    const retry = { attempts: 5, delay: 100, factor: 3, maxDelay: 1000 };
    await bus.subscribe('a', () => Promise.reject(times.push(Date.now())), { retry });
    await bus.publish('a', 1);
    await vi.advanceTimersByTimeAsync(10_000);
    expect(times).toEqual([0, 100, 400, 1300, 2300]);
    expect(bus.status().counters).toMatchObject({ retried: 4, failed: 1, handled: 0 });
  });

  it("does not hold up close(), and leaves a group's message to the next member", async () => {
    const bus = await openBus();
    const handler = vi.fn(() => Promise.reject(new Error('no')));
    const subscription = await bus.subscribe('a', handler, { group: 'g', retry: { delay: 600_000 } });
    await bus.publish('a', 1);
    await expect.poll(() => handler.mock.calls).toHaveLength(1);
    await subscription.close({ timeout: 600_000 });
    const received = await collect(bus, 'a', { group: 'g' });
    await expect.poll(() => received).toMatchObject([{ data: 1, attempt: 2 }]);
  });

  it('holds a message whose dead letter is refused until the dead letter gets through', async () => {
    const bus = await openBus(memory({ maxQueued: 1 }), { reconnect: { delay: 1, maxDelay: 5 } });
    await bus.declare('dead', { group: 'full' });
    await bus.publish('dead', 'filler');
    const handler = vi.fn(({ data }) => data === 'precious' && Promise.reject(new Error('no')));
    await bus.subscribe('a', handler, { retry: false, deadLetter: 'dead' });
    await bus.publish('a', 'precious');
    await expect.poll(() => handler.mock.calls).toHaveLength(1);
    await bus.publish('a', 'not held up');
    await expect.poll(() => handler.mock.calls).toHaveLength(2);
    await expect.poll(() => bus.errors).toContainEqual(failure('OVERFLOW', /held, and will be tried again/));
    const dead = await collect(bus, 'dead', { group: 'full' });
    await expect.poll(() => dataOf(dead)).toEqual(['filler', 'precious']);
  });
});

describe('middleware', () => {
  it('drops a message by not calling next, and fails a publish by throwing', async () => {
    const bus = await openBus();
    const received = await collect(bus, 'a', { ack: 'manual', prefetch: 1 });
    bus.use({
      outgoing: ({ data }, next) =>
        data === 'refused' ? Promise.reject(new Error('policy')) : data !== 'unsent' && next(),
      incoming: ({ data }, next) => data !== 'unheard' && next(),
    });
    await expect(bus.publish('a', 'refused')).rejects.toThrow('policy');
    for (const data of ['unsent', 'unheard', 'kept']) await bus.publish('a', data);
    await expect.poll(() => dataOf(received)).toEqual(['kept']);
    received[0].ack();
  });

  it.each([
    (_, next) => void next(),
    async (_, next) => void next(),
    (_, next) => next() && new Promise((done) => setTimeout(done)),
  ])('does not lose a failure by forgetting to await next (%#)', async (careless) => {
    const bus = await openBus();
    bus.use({ incoming: careless, outgoing: careless });
    await expect(bus.publish('a', 1n)).rejects.toEqual(failure('ENCODE'));
    await bus.subscribe('a', () => Promise.reject(new Error('late')), { retry: false });
    await bus.publish('a', 1);
    await expect.poll(() => bus.errors).toEqual([failure('REJECTED', /late/)]);
  });

  it('may catch a failure, which then counts as handled', async () => {
    const bus = await openBus();
    bus.use({ incoming: (_, next) => next().catch(() => {}) });
    await bus.subscribe('a', () => Promise.reject(new Error('no')));
    await bus.publish('a', 1);
    await bus.close();
    expect([bus.status().counters.retried, bus.errors]).toEqual([0, []]);
  });

  it('is waited for by close()', async () => {
    const broker = memory();
    const [bus, received] = [await openBus(broker), await collect(await openBus(broker), 'a')];
    bus.use({ outgoing: (_, next) => new Promise((done) => setTimeout(done, 5)).then(next) });
    await Promise.all([bus.publish('a', 1), bus.close()]);
    await expect.poll(() => dataOf(received)).toEqual([1]);
  });

  it('must be an object with a hook', async () => {
    const bus = await openBus();
    for (const bad of [() => {}, {}, { incoming: 1 }]) expect(() => bus.use(bad)).toThrow(failure('INVALID_OPTION'));
  });
});

describe('publishing', () => {
  it('keeps its order while an asynchronous schema works', async () => {
    const bus = await openBus();
    const received = await collect(bus, 'a');
    const slow = channel('a', {
      data: z.number().refine((n) => new Promise((done) => setTimeout(done, 6 - n, n !== 3))),
    });
    const outcomes = await Promise.allSettled(range(6).map((n) => bus.publish(n % 3 === 2 ? 'a' : slow, n)));
    expect(outcomes[3].reason).toEqual(failure('VALIDATION'));
    await expect.poll(() => dataOf(received)).toEqual([0, 1, 2, 4, 5]);
  });

  it.each([
    [{ headers: { n: 1 } }, 'INVALID_OPTION', /"n" for "a" must be a well-formed string/],
    [{ headers: { 'message-id': 'x' } }, 'INVALID_OPTION', /use the option "id"/],
    [{ headers: new Map() }, 'INVALID_OPTION', /plain object/],
    [{ headers: { big: 'ü'.repeat(20_000) } }, 'TOO_LARGE', /32768 bytes/],
    [{ id: 'x'.repeat(256) }, 'TOO_LARGE', /255 bytes/],
  ])('refuses bad labels (%#)', async (options, code, text) => {
    await expect((await openBus()).publish('a', 1, options)).rejects.toEqual(failure(code, text));
  });

  it('does not send a message whose ttl ran out while the connection was down', async () => {
    const spy = new SpyAdapter(memory());
    const bus = await openBus(spy.adapter, { reconnect: { delay: 20 } });
    spy.cut();
    spy.allowReconnect();
    await expect(bus.publish('a', 1, { ttl: 1 })).rejects.toEqual(failure('TIMEOUT', /expired/));
  });

  it('does not blame a message for a connection that keeps dying', async () => {
    const broker = memory();
    const received = await collect(await openBus(broker), 'a');
    let deaths = 8;
    const flapping = async (context) => {
      const connection = await broker.connect(context);
      if (deaths-- <= 0) return connection;
      setTimeout(() => context.lost(new Error('flap')), 5);
      return Object.assign(connection, { send: () => new Promise(() => {}) });
    };
    const bus = await openBus({ ...broker, connect: flapping }, { reconnect: { delay: 1, maxDelay: 1 } });
    await Promise.all(range(3).map((n) => bus.publish('a', n)));
    await expect.poll(() => dataOf(received)).toEqual(range(3));
  });

  it('lets many calls share one signal without a leak warning', async () => {
    const bus = await openBus();
    const { signal } = new AbortController();
    const listen = vi.spyOn(signal, 'addEventListener');
    await Promise.all(range(50).map((n) => bus.publish('a', n, { signal })));
    expect(listen).toHaveBeenCalledTimes(1);
  });
});

describe('a subscription', () => {
  it('can be closed by its own handler, even on a retained message', async () => {
    const bus = await openBus();
    await bus.publish('a', 1, { retain: true });
    const subscription = await bus.subscribe('a', () => subscription.close({ timeout: 600_000 }));
    await subscription.closed;
    expect([bus.status().counters.handled, bus.errors]).toEqual([1, []]);
  });

  it('waits for its running handler when disposed of, and starts no other', async () => {
    const bus = await openBus();
    const [release, log] = [deferred(), []];
    const subscription = await bus.subscribe(
      'a',
      async ({ data }) => log.push(data) && log.push(await release.promise),
    );
    await Promise.all([bus.publish('a', 1), bus.publish('a', 2)]);
    await expect.poll(() => log).toEqual([1]);
    const disposed = subscription[Symbol.asyncDispose]().then(() => log.push('closed'));
    release.resolve('finished');
    await disposed;
    expect(log).toEqual([1, 'finished', 'closed']);
  });

  it('gets its backlog under fake timers', async () => {
    vi.useFakeTimers();
    const bus = await openBus();
    await bus.publish('a', 1, { retain: true });
    expect((await (await bus.stream('a')).first()).data).toBe(1);
  });

  it('refuses a filter that is async, rather than let everything pass', async () => {
    const bus = await openBus();
    const received = await collect(bus, 'a', { filter: () => Promise.reject(new Error('late')), retry: false });
    await bus.publish('a', 1);
    await expect.poll(() => [bus.errors, received]).toEqual([[failure('REJECTED', /not a promise/)], []]);
  });

  it('says so if the bus closes on a message that waits to be tried again', async () => {
    const bus = await openBus();
    await bus.subscribe('a', ({ nack }) => nack(), { retry: { delay: 600_000 } });
    await bus.publish('a', 1);
    await bus.close({ timeout: 10 });
    expect(bus.errors).toEqual([failure('TIMEOUT', /1 message\(s\) unfinished/)]);
  });

  it('gives messages that show their data when logged', async () => {
    const bus = await openBus();
    const received = await collect(bus, 'a');
    await bus.publish('a', { n: 7 });
    await expect.poll(() => received).toHaveLength(1);
    expect(inspect(received[0])).toContain('data: { n: 7 }');
    expect(JSON.parse(JSON.stringify(received[0]))).toMatchObject({ channel: 'a', data: { n: 7 } });
  });
});

describe('requests', () => {
  it('are bounded by maxPending, and need distinct correlation ids', async () => {
    const broker = memory();
    const [bus, server] = [await openBus(broker, { maxPending: 2 }), await openBus(broker)];
    const release = deferred();
    await server.respond('a', () => release.promise);
    const first = bus.request('a', 1, { correlationId: 'same' });
    await expect(bus.request('a', 2, { correlationId: 'same' })).rejects.toEqual(failure('INVALID_OPTION'));
    const second = bus.request('a', 3);
    await expect(bus.request('a', 4)).rejects.toEqual(failure('OVERFLOW', /maxPending/));
    release.resolve('ok');
    expect(dataOf(await Promise.all([first, second]))).toEqual(['ok', 'ok']);
  });

  it("run no responder for the library's own messages", async () => {
    const bus = await openBus();
    const handler = vi.fn();
    await bus.respond('#', handler);
    await sendPacket(bus, 'a', { headers: { 'patchbus-private': 'tick' } });
    await bus.request('a', 2);
    expect(handler.mock.calls.map(([{ data }]) => data)).toEqual([2]);
    expect(bus.status().counters.skipped).toBe(1);
  });

  it('run a responder for a plain publish too, and report its failure since nobody else can hear it', async () => {
    const bus = await openBus();
    await bus.respond('a', () => Promise.reject(new Error('no')));
    await bus.publish('a', 1);
    await expect.poll(() => bus.errors).toEqual([failure('REJECTED', /nobody asked/)]);
  });

  it('from a third-party client get at most 15 s of a stream, since it cannot cancel', async () => {
    vi.useFakeTimers();
    const broker = memory();
    const [bus, thirdParty] = [await openBus(broker), await broker.connect({})];
    let produced = 0;
    await bus.respond('a', async function* () {
      for (;;) yield await new Promise((done) => setTimeout(done, 2000, produced++));
    });
    await thirdParty.send({ kind: 'request', channel: 'a', body: new Uint8Array(), headers: {}, replyTo: 'gone' });
    await vi.advanceTimersByTimeAsync(60_000);
    expect([produced, bus.status().subscriptions[0].running]).toEqual([8, 0]);
  });

  it('fail when a reply goes missing from a stream', async () => {
    const broker = memory();
    const lossy = async (context) => {
      const connection = await broker.connect(context);
      const send = connection.send.bind(connection);
      return Object.assign(connection, { send: async (packet) => String(packet.body) === 'lost' || send(packet) });
    };
    const bus = await openBus({ ...broker, connect: lossy });
    await bus.respond('a', async function* () {
      yield* ['first', 'lost', 'third'];
    });
    await expect(bus.requestMany('a').toArray()).rejects.toEqual(failure('CONNECTION', /Reply 2 .* was lost/));
  });
});
