import { deferred } from 'patchbus/adapter';
import { memory } from 'patchbus/memory';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { SpyAdapter } from '../../../src/conformance/spy-adapter.js';
import { collect, dataOf, failure, openBus, range } from '../../support/bus.js';

afterEach(() => vi.useRealTimers());

describe('dedupe', () => {
  it('forgets ids beyond its window', async () => {
    const bus = await openBus();
    const received = await collect(bus, 'a', { dedupe: { window: 2 } });
    for (const id of ['1', '2', '1', '3', '1']) await bus.publish('a', id, { id });
    await expect.poll(() => dataOf(received)).toEqual(['1', '2', '3', '1']);
  });

  it("uses the caller's store, and lets no second copy run beside the first", async () => {
    const bus = await openBus();
    const ids = new Set();
    const store = { has: async (id) => ids.has(id), add: async (id) => ids.add(id) };
    const handler = vi.fn(() => new Promise((done) => setTimeout(done)));
    await bus.subscribe('a', handler, { dedupe: { store }, concurrency: 5 });
    await Promise.all(range(5).map((n) => bus.publish('a', n, { id: 'same' })));
    await bus.close();
    expect([handler.mock.calls.length, [...ids]]).toEqual([1, ['same']]);
  });

  it("handles the redelivery of a 'manual' message that the broker took back unsettled", async () => {
    const spy = new SpyAdapter(memory());
    const bus = await openBus(spy.adapter, { reconnect: { delay: 1 } });
    const held = await collect(bus, 'a', { group: 'g', dedupe: true, ack: 'manual' });
    await bus.publish('a', 1);
    await expect.poll(() => held).toHaveLength(1);
    spy.cut();
    spy.allowReconnect();
    await expect.poll(() => dataOf(held)).toEqual([1, 1]);
    expect([bus.status().counters.replayed, bus.errors]).toEqual([1, [failure('CONNECTION', /1 message.*twice/)]]);
  });

  it("leaves a whole prefetch to a 'manual' window, however many repeats come", async () => {
    const [bus, batches] = [await openBus(), []];
    const stream = await bus.stream('a', { group: 'g', ack: 'manual', dedupe: true, prefetch: 5 });
    void stream.coalesce(5).forEach((messages) => {
      batches.push(dataOf(messages));
      for (const { ack } of messages) ack();
    });
    for (const n of [0, 0, 0, 1, 1, 2, 3, 4]) await bus.publish('a', n, { id: `${n}` });
    await expect.poll(() => [batches, bus.status().counters.skipped]).toEqual([[range(5)], 3]);
  });

  it('handles the repeat of a message that fails while the bus closes', async () => {
    const [bus, ran] = [await openBus(), []];
    const handler = async ({ data }) => {
      await new Promise((resolve) => setTimeout(resolve, 10));
      if (ran.push(data) === 1) throw new Error('no');
    };
    await bus.subscribe('a', handler, { dedupe: true, concurrency: 2, retry: false });
    for (const n of range(2)) await bus.publish('a', n, { id: 'x' });
    await bus.close();
    expect([ran, bus.errors]).toEqual([[0, 1], [failure('REJECTED')]]);
  });

  it("handles a 'manual' message again after nack", async () => {
    const bus = await openBus();
    const handler = vi.fn(({ attempt, ack, nack }) => (attempt === 1 ? nack() : ack()));
    await bus.subscribe('a', handler, { dedupe: true, ack: 'manual', retry: { delay: 0 } });
    await bus.publish('a', 1);
    await expect.poll(() => bus.status().counters.handled).toBe(1);
    expect(handler).toHaveBeenCalledTimes(2);
  });
});

describe('a store with claim', () => {
  function claiming(...taken) {
    const [done, claimed] = [new Set(), new Set(taken)];
    const claim = vi.fn((id) => !claimed.has(id) && Boolean(claimed.add(id)));
    return {
      done,
      claimed,
      claim,
      has: (id) => done.has(id),
      add: (id) => done.add(id),
      release: (id) => claimed.delete(id),
    };
  }

  it('keeps one claim through the retries, and releases it if they fail', async () => {
    const [bus, store] = [await openBus(), claiming()];
    const handler = vi.fn(({ data }) => data === 'fails' && Promise.reject(new Error('no')));
    await bus.subscribe('a', handler, { dedupe: { store }, retry: { delay: 0 } });
    for (const data of ['fails', 'works', 'repeat']) await bus.publish('a', data, { id: 'x' });
    await expect.poll(() => bus.status().counters.skipped).toBe(1);
    expect(handler.mock.calls.map(([{ data }]) => data)).toEqual(['fails', 'fails', 'fails', 'works']);
    expect(store.claim).toHaveBeenCalledTimes(2);
  });

  it('works as one set, in which a claim counts as seen', async () => {
    const [bus, ids] = [await openBus(), new Set()];
    const store = { has: (id) => ids.has(id), add: (id) => ids.add(id), release: (id) => ids.delete(id) };
    store.claim = (id) => !ids.has(id) && ids.add(id);
    const received = await collect(bus, 'a', { dedupe: { store } });
    for (const id of ['x', 'x', 'y']) await bus.publish('a', id, { id });
    await expect.poll(() => dataOf(received)).toEqual(['x', 'y']);
  });

  it("does not lose a message to a dead worker's claim, and warns while it waits", async () => {
    vi.useFakeTimers();
    const [bus, store] = [await openBus(), claiming('x')];
    const received = await collect(bus, 'a', { dedupe: { store } });
    for (const id of ['x', 'y']) await bus.publish('a', id, { id });
    await vi.advanceTimersByTimeAsync(40_000);
    expect([dataOf(received), bus.warnings]).toEqual([['y'], [expect.stringMatching(/"x".*claim.*expire/)]]);
    store.claimed.delete('x');
    await vi.advanceTimersByTimeAsync(1000);
    expect([dataOf(received), [...store.done]]).toEqual([
      ['y', 'x'],
      ['y', 'x'],
    ]);
  });

  it('keeps the order of one key while it waits', async () => {
    const [bus, store] = [await openBus(), claiming('x')];
    const received = await collect(bus, 'a', { dedupe: { store } });
    for (const id of ['x', 'y']) await bus.publish('a', id, { id, key: 'k' });
    await expect.poll(() => store.claim.mock.calls.length).toBeGreaterThan(1);
    store.claimed.delete('x');
    await expect.poll(() => dataOf(received)).toEqual(['x', 'y']);
  });

  it.each([undefined, 'k'])('leaves a waiting message with the key %s to its group when it closes', async (key) => {
    const [bus, store] = [await openBus(), claiming('x')];
    const subscription = await bus.subscribe('a', () => expect.unreachable(), { group: 'g', dedupe: { store } });
    await bus.publish('a', 1, { id: 'x', key });
    await expect.poll(() => store.claim).toHaveBeenCalled();
    await subscription.close({ timeout: 600_000 });
    const received = await collect(bus, 'a', { group: 'g' });
    await expect.poll(() => dataOf(received)).toEqual([1]);
  });

  it('releases the claim of a message that is still being retried when it closes', async () => {
    const [bus, store, failed] = [await openBus(), claiming(), deferred()];
    const options = { group: 'g', dedupe: { store }, retry: { delay: 600_000 } };
    const subscription = await bus.subscribe('a', () => Promise.reject(failed.resolve()), options);
    await bus.publish('a', 1, { id: 'x' });
    await failed.promise;
    await subscription.close();
    expect([...store.claimed]).toEqual([]);
  });

  it('retries a claim that fails, and reports a release that does', async () => {
    const [bus, store] = [await openBus(), claiming()];
    store.claim.mockRejectedValueOnce(new Error('store is down'));
    store.release = () => Promise.reject(new Error('store is down'));
    const handler = vi.fn(() => Promise.reject(new Error('no')));
    await bus.subscribe('a', handler, { dedupe: { store }, retry: { delay: 0 } });
    await bus.publish('a', 1, { id: 'x' });
    await expect.poll(() => bus.errors.at(-1)).toEqual(failure('REJECTED', /did not release the id "x"/));
    expect(handler).toHaveBeenCalledTimes(2);
  });

  it('is not told to release an id that an earlier delivery has added', async () => {
    const [spy, store] = [new SpyAdapter(memory()), claiming()];
    const bus = await openBus(spy.adapter, { reconnect: { delay: 1 } });
    const held = await collect(bus, 'a', { group: 'g', ack: 'manual', dedupe: { store }, retry: { delay: 0 } });
    await bus.publish('a', 1, { id: 'x' });
    await expect.poll(() => held).toHaveLength(1);
    spy.cut();
    spy.allowReconnect();
    await expect.poll(() => held).toHaveLength(2);
    held[0].ack();
    held[1].nack();
    await expect.poll(() => bus.status().counters.skipped).toBe(1);
    expect([...store.claimed]).toEqual(['x']);
  });

  it('goes on when one id waits both with a key and without', async () => {
    const [bus, store, release, ran] = [await openBus(), claiming('x'), deferred(), []];
    await bus.subscribe('a', ({ data }) => ran.push(data) && data === 'slow' && release.promise, { dedupe: { store } });
    await bus.publish('a', 'x', { id: 'x' });
    await bus.publish('a', 'slow');
    await bus.publish('a', 'x', { id: 'x', key: 'k' });
    await expect.poll(() => ran).toEqual(['slow']);
    store.claimed.delete('x');
    await expect.poll(() => store.claim.mock.results.filter(({ value }) => value)).toHaveLength(2);
    release.resolve();
    await expect.poll(() => [ran, bus.status().counters.skipped]).toEqual([['slow', 'x'], 1]);
  });

  it('is refused without release', async () => {
    const store = { ...claiming(), release: undefined };
    await expect(collect(await openBus(), 'a', { dedupe: { store } })).rejects.toEqual(
      failure('INVALID_OPTION', /release/),
    );
  });
});
