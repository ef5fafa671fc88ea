import { EventAdmin } from 'patchbus';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { deferred } from '../../../src/core/async/waiting.js';
import { blocked, codesOf, collect, failure, never, post, setup, tick } from './setup.js';

afterEach(() => {
  vi.useRealTimers();
  vi.restoreAllMocks();
});

const fakeTimers = () => vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
const boom = new Error('boom');
function explode() {
  throw boom;
}

describe('a handler that throws', () => {
  it('is reported with its name, the topic and the cause, and stops neither others nor the sender', async () => {
    const { events, errors } = setup();
    events.subscribe('a/*', explode);
    events.subscribe('a/*', () => Promise.reject(undefined));
    const { seen } = collect(events, 'a/*');
    await events.sendEvent('a/b', { n: 1 });
    await events.sendEvent('a/b', { n: 2 });
    expect(seen).toEqual([1, 2]);
    expect(codesOf(errors)).toEqual(Array(4).fill('REJECTED'));
    expect(errors[0].message).toBe('The handler explode() of "a/*" failed on "a/b": boom.');
    expect(errors[0].cause).toBe(boom);
  });

  it('goes to the logger only while nobody listens, and to stderr without a logger', async () => {
    const logged = [];
    const events = new EventAdmin({ logger: { warn() {}, error: (line) => logged.push(line) } });
    events.subscribe('a', explode);
    const remove = events.on('error', () => {});
    await events.sendEvent('a');
    expect(logged).toEqual([]);
    remove();
    await events.sendEvent('a');
    expect(logged).toEqual([expect.stringMatching(/^REJECTED: .*boom/)]);

    const stderr = vi.spyOn(console, 'error').mockImplementation(() => {});
    const plain = new EventAdmin();
    plain.subscribe('a', explode);
    await plain.sendEvent('a');
    expect(stderr.mock.calls).toEqual([[expect.stringContaining('boom')]]);
  });

  it('affects no other handler even if the error listener and the logger throw too', async () => {
    const events = new EventAdmin({ logger: { warn: explode, error: explode } });
    events.on('error', explode);
    events.subscribe('a', explode);
    const { seen } = collect(events, 'a');
    await events.sendEvent('a', { n: 1 });
    expect(seen).toEqual([1]);
  });

  it('is suspended after suspendAfter failures in a row, until update()', async () => {
    const { events, errors } = setup();
    const [seen, unhandled] = [[], []];
    const handler = ({ properties: { n } }) => seen.push(n) && n < 0 && explode();
    const registration = events.subscribe('a', handler, { suspendAfter: 2 });
    events.onUnhandled(({ properties }) => unhandled.push(properties.n));
    post(events, 'a', -1, 2, -3, -4, 5);
    await events.flush();
    expect(registration).toMatchObject({ state: 'suspended', pending: 0, dropped: 1 });
    expect(errors.at(-1)).toEqual(failure('REJECTED', 'failed 2 times in a row. It is suspended until update()'));
    post(events, 'a', 6);
    registration.update();
    post(events, 'a', -7, 8);
    await events.flush();
    expect([seen, unhandled]).toEqual([[-1, 2, -3, -4, -7, 8], [6]]);
  });
});

it('reports a filter that throws, and skips only its handler', async () => {
  const { events, errors } = setup();
  const [broken, healthy] = [collect(events, 'a', { filter: explode }), collect(events, 'a')];
  await events.sendEvent('a', { n: 1 });
  expect([broken.seen, healthy.seen, errors]).toEqual([[], [1], [failure('REJECTED', 'A filter failed on "a"')]]);
});

describe('a handler that stalls', () => {
  it('delays no other, is reported after 30 s, and then gets its next event', async () => {
    fakeTimers();
    const { events, errors } = setup();
    const [stalled, healthy] = [blocked(events, 'a'), collect(events, 'a')];
    post(events, 'a', 1, 2);
    await vi.advanceTimersByTimeAsync(29_999);
    expect([stalled.seen, healthy.seen, errors]).toEqual([[1], [1, 2], []]);
    await vi.advanceTimersByTimeAsync(1);
    expect([stalled.seen, errors]).toEqual([[1, 2], [failure('TIMEOUT', 'took over 30000 ms on "a"')]]);
    stalled.open();
    await events.flush();
    expect([stalled.registration.pending, errors.length, vi.getTimerCount()]).toEqual([0, 1, 0]);
  });

  it('releases the sender at its timeout, and is still reported if it fails later', async () => {
    const { events, errors } = setup({ timeout: 5 });
    const work = deferred();
    events.subscribe('a', () => work.promise);
    await events.sendEvent('a');
    work.reject(boom);
    await tick();
    expect(codesOf(errors)).toEqual(['TIMEOUT', 'REJECTED']);
  });

  it('can be suspended', async () => {
    const { events } = setup();
    const registration = events.subscribe('a', never, { timeout: 5, suspendAfter: 1 });
    post(events, 'a', 1, 2, 3);
    await events.flush();
    expect(registration).toMatchObject({ state: 'suspended', dropped: 2 });
  });

  it.each([
    ['synchronous', () => void vi.advanceTimersByTime(11)],
    ['asynchronous', async () => void vi.advanceTimersByTime(11)],
  ])('is reported when %s code blocks past a timeout that was set', async (_kind, handler) => {
    fakeTimers();
    const { events, errors } = setup();
    events.subscribe('a', handler, { timeout: 10 });
    await events.sendEvent('a');
    expect(codesOf(errors)).toEqual(['TIMEOUT']);
  });

  it('gets no timer with a timeout of Infinity', async () => {
    fakeTimers();
    const { events } = setup({ timeout: 5 });
    const { seen, open } = blocked(events, 'a', { timeout: Infinity });
    post(events, 'a', 1);
    await tick();
    expect([seen, vi.getTimerCount()]).toEqual([[1], 0]);
    open();
    await events.flush();
  });
});

describe('a handler that falls behind', () => {
  it.each([
    [undefined, [1, 5, 6], 3, 'active'],
    ['discard-newest', [1, 2, 3], 3, 'active'],
    ['fail', [1], 3, 'suspended'],
  ])(
    'with overflow %s gets %j, is reported once, and does not affect others',
    async (overflow, expected, dropped, state) => {
      const { events, errors } = setup();
      const slow = blocked(events, 'a', { maxPending: 2, overflow });
      const healthy = collect(events, 'a');
      post(events, 'a', 1);
      await tick();
      post(events, 'a', 2, 3, 4, 5, 6);
      slow.open();
      await events.flush();
      expect([slow.seen, healthy.seen]).toEqual([expected, [1, 2, 3, 4, 5, 6]]);
      expect(slow.registration).toMatchObject({ dropped, state, pending: 0 });
      expect(errors).toEqual([failure('OVERFLOW', 'is 2 events behind')]);
    },
  );

  it('is reported again if it falls behind after catching up', async () => {
    const { events, errors } = setup({ maxPending: 1 });
    const { seen } = collect(events, 'a');
    post(events, 'a', 1, 2, 3);
    await events.flush();
    post(events, 'a', 4, 5);
    await events.flush();
    expect([seen, codesOf(errors)]).toEqual([
      [3, 5],
      ['OVERFLOW', 'OVERFLOW'],
    ]);
  });

  it('holds 100,000 events by default', async () => {
    const { events } = setup();
    const { seen, registration } = collect(events, 'a');
    for (let n = 0; n <= 100_000; n++) events.postEvent('a', { n });
    await events.flush();
    expect([seen.length, seen[0], registration.dropped]).toEqual([100_000, 1, 1]);
  });

  it.each(['discard-oldest', 'discard-newest'])('loses no sent event to %s', async (overflow) => {
    const { events, errors } = setup();
    const { seen } = collect(events, 'a', { maxPending: 1, overflow });
    await Promise.all([1, 2, 3].map((n) => events.sendEvent('a', { n })));
    expect([seen.sort(), errors]).toEqual([[1, 2, 3], []]);
  });
});

it('summarises a queue that overflows again and again, at the latest when it closes', async () => {
  const warnings = [];
  const { events, errors } = setup({ logger: { warn: (text) => warnings.push(text), error() {} } });
  const { registration } = collect(events, 'a', { maxPending: 1 });
  for (let burst = 0; burst < 50; burst++) {
    post(events, 'a', 1, 2);
    await events.flush();
  }
  expect([registration.dropped, errors.length]).toEqual([50, 6]);
  await events.close();
  expect(warnings).toEqual([expect.stringMatching(/^OVERFLOW.*And 43 more/)]);
});
