import { connect } from 'patchbus';
import { deferred, MessagingError } from 'patchbus/adapter';
import { memory } from 'patchbus/memory';
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { SpyAdapter } from '../../../src/conformance/spy-adapter.js';
import { Reporter } from '../../../src/core/errors/reporter.js';
import { collect, dataOf, failure, openBus, range } from '../../support/bus.js';
import { sendPacket } from '../../support/packets.js';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => vi.useRealTimers());

const pass = (ms) => vi.advanceTimersByTimeAsync(ms);
const fail = () => Promise.reject(new Error('no'));
const matching = (...patterns) => patterns.map((pattern) => expect.stringMatching(pattern));

describe('the rate limit', () => {
  function reporterWithLog() {
    const log = [];
    return { log, reporter: new Reporter({ warn: (text) => log.push(text), error: (text) => log.push(text) }) };
  }

  it('passes the first report, then a summary at growing intervals, and starts afresh after a quiet one', async () => {
    const { reporter, log } = reporterWithLog();
    for (const second of range(70)) {
      reporter.warn(`second ${second}`, { key: 'k', dropped: 1 });
      await pass(1000);
    }
    expect(log).toEqual(matching(/^second 0$/, /^second 9 .*8 more/, /^second 29 .*19 more/, /^second 69 .*39 more/));
    await pass(80_000);
    reporter.warn('again', { key: 'k' });
    expect([log.at(-1), reporter.counts.dropped, log.length]).toEqual(['again', 70, 5]);
  });

  it('holds no more keys than its bound', () => {
    const { reporter, log } = reporterWithLog();
    for (const key of range(5000)) reporter.warn(`warning ${key}`);
    expect([log.length, vi.getTimerCount()]).toEqual([101, 101]);
  });

  it('gives listeners the failure of every message, and the logger a summary', async () => {
    const log = [];
    const bus = await connect(memory(), { logger: { warn() {}, error: (text) => log.push(text) } });
    await bus.subscribe('a', fail, { retry: false });
    await Promise.all(range(300).map((n) => bus.publish('a', n)));
    await vi.waitFor(() => expect(bus.status().counters.dropped).toBe(300));
    const errors = [];
    bus.on('error', (error) => errors.push(error));
    await Promise.all(range(300).map((n) => bus.publish('a', n)));
    await bus.close();
    expect([errors.length, log.length, log.at(-1)]).toEqual([300, 101, expect.stringMatching(/199 more/)]);
  });
});

describe('a dead letter that the broker refuses', () => {
  it('is reported rarely, however many there are, and with the way out', async () => {
    const bus = await openBus(memory({ maxQueued: 60 }));
    await bus.declare('dead', { group: 'full' });
    for (const n of range(60)) await bus.publish('dead', n);
    await bus.subscribe('a', fail, { retry: false, deadLetter: 'dead' });
    for (const n of range(50)) await bus.publish('a', n);
    await pass(20_000);
    const refusal = failure('OVERFLOW', /held.*restart repeats.*"deadLetter: false"/);
    expect(bus.errors.filter(({ code }) => code === 'OVERFLOW')).toEqual([refusal, refusal]);
    await bus.close();
    expect(bus.errors.at(-1)).toEqual(failure('CLOSED', /dead letter, which is dropped/));
    expect(bus.status().counters.dropped).toBe(50);
  });

  it('is counted as altered if it gets through without its headers', async () => {
    const broker = memory();
    const refuseHeaders = (connection) => {
      const send = connection.send.bind(connection);
      const refuse = () => Promise.reject(new MessagingError('TOO_LARGE', 'Too many headers.'));
      return Object.assign(connection, {
        send: (packet) => (packet.headers['dead-letter-code'] ? refuse() : send(packet)),
      });
    };
    const bus = await openBus({ ...broker, connect: (context) => broker.connect(context).then(refuseHeaders) });
    const dead = await collect(bus, 'dead');
    await bus.subscribe('a', fail, { retry: false, deadLetter: 'dead' });
    await bus.publish('a', 1, { headers: { large: 'x', 'Content-Encoding': 'identity' } });
    await vi.waitFor(() => expect(bus.status().counters).toMatchObject({ deadLettered: 1, altered: 1 }));
    expect(Object.keys(dead[0].headers)).toEqual(['Content-Encoding', 'dead-letter-trail']);
    expect(bus.warnings).toEqual(matching(/without its headers: Too many headers/));
  });
});

describe('a full subscription', () => {
  it('warns once it has settled nothing for 30 s', async () => {
    const bus = await openBus();
    const stream = await bus.stream('a', { ack: 'manual' });
    void stream.filter(({ data }) => data % 2).forEach(({ ack }) => void ack());
    await Promise.all(range(300).map((n) => bus.publish('a', n)));
    await pass(28_000);
    expect(bus.warnings).toEqual([]);
    await pass(3000);
    expect(bus.warnings).toEqual(matching(/"a" has settled nothing for 30 s.* prefetch of 100.*filter\(\)/));
  });

  it('warns of a stream that nobody consumes', async () => {
    const bus = await openBus();
    await bus.stream('a', { prefetch: 2 });
    for (const n of range(2)) await bus.publish('a', n);
    await pass(31_000);
    expect(bus.warnings).toEqual(matching(/its stream is consumed/));
  });

  it('is not one whose other messages pass a slow one', async () => {
    const bus = await openBus();
    await bus.subscribe('a', ({ data }) => data === 0 && new Promise((done) => setTimeout(done, 40_000)), {
      concurrency: 2,
    });
    await Promise.all(range(150).map((n) => bus.publish('a', n)));
    await pass(41_000);
    expect([bus.warnings, bus.status().counters.handled]).toEqual([[], 150]);
  });

  it('does not warn while it makes progress, nor does one that has room', async () => {
    const bus = await openBus();
    await bus.subscribe('a', () => new Promise((resolve) => setTimeout(resolve, 20_000)), { prefetch: 2 });
    await collect(bus, 'a', { ack: 'manual' });
    for (const n of range(5)) await bus.publish('a', n);
    await pass(101_000);
    expect([bus.warnings, bus.status().counters.handled]).toEqual([[], 5]);
  });
});

describe('nack() without a group', () => {
  it('brings the message back after a reconnection too', async () => {
    const spy = new SpyAdapter(memory());
    const bus = await openBus(spy.adapter);
    const held = await collect(bus, 'a', { ack: 'manual' });
    await bus.publish('a', 1);
    await pass(0);
    spy.cut();
    spy.allowReconnect();
    await pass(1000);
    held[0].nack();
    await pass(1000);
    expect(held).toMatchObject([{ attempt: 1 }, { attempt: 2 }]);
  });

  it('is reported if the bus closes first', async () => {
    const bus = await openBus();
    await bus.subscribe('a', ({ nack }) => nack());
    await bus.publish('a', 1);
    await Promise.all([bus.close(), pass(1000)]);
    expect([bus.status().counters.dropped, bus.warnings]).toEqual([1, matching(/after nack\(\).*group/)]);
  });
});

describe('what reaches no handler', () => {
  it('includes what waits when a subscription without a group is closed', async () => {
    const bus = await openBus();
    const subscription = await bus.subscribe('a', () => new Promise((resolve) => setTimeout(resolve, 10)));
    for (const n of range(5)) await bus.publish('a', n);
    await pass(1);
    await Promise.all([subscription.close(), pass(100)]);
    expect(bus.status().counters).toMatchObject({ received: 5, handled: 1, skipped: 4 });
  });

  it("is counted, and the library's own header is named once", async () => {
    const bus = await openBus();
    const received = await collect(bus, '#');
    for (const _ of range(3)) await sendPacket(bus, 'a', { headers: { 'patchbus-private': 'x' } });
    await vi.waitFor(() => expect(bus.status().counters).toMatchObject({ received: 3, skipped: 3 }));
    expect([dataOf(received), bus.warnings]).toEqual([[], matching(/"patchbus-private", as on "a"/)]);
  });

  it('includes a request that timed out while it waited', async () => {
    const [bus, release] = [await openBus(), deferred()];
    await bus.respond('a', () => release.promise, { concurrency: 1 });
    const requests = range(2).map(() => bus.request('a', 1, { timeout: 100 }).catch(({ code }) => code));
    await pass(200);
    release.resolve();
    await pass(10);
    expect(await Promise.all(requests)).toEqual(['TIMEOUT', 'TIMEOUT']);
    expect([bus.status().counters.skipped, bus.warnings]).toEqual([
      1,
      matching(/timed out while it waited.*concurrency/),
    ]);
  });

  it('includes a reply without a correlation id', async () => {
    const bus = await openBus();
    await bus.subscribe('a', () => bus.publish('answers', 'to whom?'));
    const request = bus.request('a', 1, { replyTo: 'answers', timeout: 100 }).catch(({ code }) => code);
    await pass(200);
    expect([await request, bus.status().counters.dropped, bus.warnings]).toEqual([
      'TIMEOUT',
      1,
      matching(/correlation id/),
    ]);
  });
});
