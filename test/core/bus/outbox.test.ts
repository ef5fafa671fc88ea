import { bridge, connect, EventAdmin, MessagingError } from 'patchbus';
import { memory } from 'patchbus/memory';
import { diskOutbox } from 'patchbus/outbox';
import { describe, expect, it } from 'vitest';
import { SpyAdapter } from '../../../src/conformance/spy-adapter.js';
import { collect, dataOf, failure, openBus, range } from '../../support/bus.js';
import { temporaryFolder } from '../../support/harness/index.js';

const QUIET = { logger: { warn() {}, error() {} }, reconnect: { delay: 1, maxDelay: 10 } };

/** A bus with an outbox whose broker is down until `spy.allowReconnect()`. */
async function offline(outbox, broker = memory(), options = {}) {
  const spy = new SpyAdapter(broker);
  spy.cut();
  return { spy, peer: await openBus(broker), bus: await openBus(spy.adapter, { ...QUIET, outbox, ...options }) };
}

const onDisk = (options) => diskOutbox(temporaryFolder('outbox'), options);

describe('a bus with an outbox', () => {
  it('connects while the broker is down, and sends everything in order when it is back', async () => {
    const outbox = await onDisk();
    const { bus, peer, spy } = await offline(outbox);
    const received = await collect(peer, 'a');
    await Promise.all(range(3000).map((n) => bus.publish('a', n)));
    const own = collect(bus, 'b');
    expect([bus.status().state, outbox.status().queued, received]).toEqual(['reconnecting', 3000, []]);
    spy.allowReconnect();
    await Promise.all(range(3000).map((n) => bus.publish('a', 3000 + n)));
    await expect.poll(() => dataOf(received)).toEqual(range(6000));
    await expect.poll(() => outbox.status()).toEqual({ queued: 0, setAside: 0, bytes: 0 });
    await own;
    expect(bus.errors).toEqual([]);
  });

  it('keeps what it could not send for the next bus, with every field, and drops what has expired', async () => {
    const [folder, broker] = [temporaryFolder('outbox'), memory()];
    const first = await offline(await diskOutbox(folder), broker);
    await first.bus.publish('a', 'expires', { ttl: 1 });
    await first.bus.publish('a', null);
    await first.bus.publish('a', Uint8Array.of(0, 255), {
      headers: { h: 'ü' },
      key: 'k',
      id: 'i',
      contentType: 'x/y',
      retain: true,
    });
    await first.bus.close({ timeout: 600_000 });

    const received = await collect(first.peer, 'a');
    const second = await openBus(broker, { ...QUIET, outbox: await diskOutbox(folder) });
    await second.close();
    expect(second.status().counters).toMatchObject({ dropped: 1, replayed: 0, altered: 0 });
    const last = { data: Uint8Array.of(0, 255), headers: { h: 'ü' }, key: 'k', id: 'i', contentType: 'x/y' };
    await expect.poll(() => received).toMatchObject([{ data: null }, last]);
    const retained = await collect(first.peer, 'a');
    await expect.poll(() => retained).toMatchObject([last]);
    await using reopened = await diskOutbox(folder);
    expect(reopened.status().queued).toBe(0);
  });

  it('serves a bridge, whose flush() then means on disk', async () => {
    const [outbox, events] = [await onDisk(), new EventAdmin()];
    const { bus, peer, spy } = await offline(outbox);
    const link = await bridge(events, bus, { outbound: ['a'] });
    const received = await collect(peer, 'a');
    for (const n of range(50)) events.postEvent('a', { n });
    await link.flush();
    expect(outbox.status().queued).toBe(50);
    spy.allowReconnect();
    await expect.poll(() => received.map(({ data }) => data.n)).toEqual(range(50));
  });

  it('rejects what passes maxBytes, keeps the rest, and takes more once there is room', async () => {
    const { bus, peer, spy } = await offline(await onDisk({ maxBytes: 3000 }));
    const received = await collect(peer, 'a');
    const outcomes = await Promise.allSettled(range(100).map((n) => bus.publish('a', n + 100)));
    const stored = range(100).filter((n) => outcomes[n].status === 'fulfilled');
    expect([stored.length > 10, outcomes.at(-1).reason]).toEqual([true, failure('OVERFLOW', /"maxBytes"/)]);
    spy.allowReconnect();
    await expect.poll(() => dataOf(received)).toEqual(stored.map((n) => n + 100));
    await expect
      .poll(() =>
        bus.publish('a', 0).then(
          () => true,
          () => false,
        ),
      )
      .toBe(true);
  });

  it('rejects a publish that would leave the disk with less than minFreeBytes', async () => {
    const { bus } = await offline(await onDisk({ minFreeBytes: Number.MAX_SAFE_INTEGER }));
    await expect(bus.publish('a', 1)).rejects.toEqual(failure('OVERFLOW', /Free some space/));
  });

  it('keeps what a full queue refuses, goes on with other channels, and sends it once there is room', async () => {
    const outbox = await onDisk();
    const { bus, peer, spy } = await offline(outbox, memory({ maxQueued: 1 }));
    await peer.declare('full', { group: 'g' });
    const received = await collect(peer, 'a');
    for (const n of range(3)) await bus.publish('full', n);
    await bus.publish('a', 'after');
    spy.allowReconnect();
    await expect.poll(() => [dataOf(received), bus.errors]).toEqual([['after'], [failure('OVERFLOW', /keeps/)]]);
    const taken = await collect(peer, 'full', { group: 'g' });
    await expect.poll(() => dataOf(taken)).toEqual(range(3));
    await expect.poll(() => outbox.status()).toEqual({ queued: 0, setAside: 0, bytes: 0 });
  });

  it.each(['CLOSED', 'TIMEOUT', 'no confirms'])('sends again, in order, after a setback: %s', async (setback) => {
    const [outbox, broker] = [await onDisk(), memory()];
    let failing = true;
    const adapter = {
      ...broker,
      async connect(context) {
        const connection = await broker.connect(context);
        return {
          capabilities: { ...connection.capabilities, confirms: setback !== 'no confirms' },
          sendWindow: setback === 'no confirms' ? 5 : 100,
          close: () => connection.close(),
          async send(packet) {
            if (!failing) return connection.send(packet);
            await new Promise((done) => setImmediate(done));
            failing = false;
            throw new MessagingError(setback === 'no confirms' ? 'CONNECTION' : setback, 'Not now.');
          },
        };
      },
    };
    const received = await collect(await openBus(broker), 'a');
    await outbox.append(range(50).map((n) => ({ channel: 'a', body: new TextEncoder().encode(`${n}`), headers: {} })));
    await openBus(adapter, { ...QUIET, outbox, reconnect: { delay: 20 } });
    await expect.poll(() => [dataOf(received), outbox.status().queued]).toEqual([range(50), 0]);
  });

  it("leaves 'at-most-once' publishes and requests out of the outbox", async () => {
    const outbox = await onDisk();
    const { bus } = await offline(outbox);
    await expect(bus.publish('a', 1, { delivery: 'at-most-once', timeout: 5 })).rejects.toEqual(failure('TIMEOUT'));
    await expect(bus.request('a', 1, { timeout: 5 })).rejects.toEqual(failure('TIMEOUT'));
    expect(outbox.status().queued).toBe(0);
  });

  it('frees the folder when connect fails, and refuses to share an outbox', async () => {
    const folder = temporaryFolder('outbox');
    const down = { ...memory(), connect: () => Promise.reject(new Error('down')) };
    await expect(connect(down, { outbox: await diskOutbox(folder), reconnect: false })).rejects.toEqual(
      failure('CONNECTION'),
    );
    await expect(connect('nowhere://', { outbox: await diskOutbox(folder) })).rejects.toEqual(
      failure('INVALID_OPTION'),
    );
    const outbox = await diskOutbox(folder);
    await openBus(memory(), { outbox });
    await expect(connect('nowhere://', { outbox })).rejects.toEqual(failure('INVALID_OPTION'));
    expect(await outbox.read(1)).toEqual([]);
    await expect(connect(memory(), { outbox })).rejects.toEqual(failure('INVALID_OPTION', /another bus/));
    await expect(connect(memory(), { outbox: onDisk() })).rejects.toEqual(failure('INVALID_OPTION', /append/));
  });
});

describe("an outbox on the user's own database", () => {
  function table(failing = new Set()) {
    const rows = new Map();
    let [next, busy] = [0, false];
    const call =
      (name, work) =>
      async (...args) => {
        expect(busy).toBe(false);
        busy = true;
        await new Promise((done) => setImmediate(done));
        busy = false;
        if (failing.delete(name)) throw new Error(`${name} is down`);
        return work(...args);
      };
    return {
      rows,
      append: call('append', (messages) => void messages.map((message) => rows.set(next++, message))),
      read: call('read', (limit, after = '-1') =>
        [...rows]
          .filter(([n]) => n > Number(after))
          .slice(0, Math.min(limit, 7))
          .map(([n, message]) => ({ position: `${n}`, message })),
      ),
      remove: call('remove', (positions) => void positions.map((position) => rows.delete(Number(position)))),
      setAside: call('setAside', (position) => void rows.delete(Number(position))),
    };
  }

  it('gets one call at a time, and may fail any of them', async () => {
    const outbox = table(new Set(['append', 'read', 'remove']));
    const { bus, peer, spy } = await offline(outbox);
    const received = await collect(peer, 'a');
    await expect(bus.publish('a', 'lost')).rejects.toEqual(failure('REJECTED', /append is down/));
    await Promise.all(range(50).map((n) => bus.publish('a', n)));
    spy.allowReconnect();
    await expect.poll(() => [dataOf(received), outbox.rows.size]).toEqual([range(50), 0]);
    expect(bus.errors).toEqual([failure('REJECTED', /read is down/), failure('REJECTED', /remove is down/)]);
  });

  it('may give null for an absent field, as SQL does', async () => {
    const outbox = table();
    const { bus, peer, spy } = await offline(outbox);
    const received = await collect(peer, 'a');
    await bus.publish('a', 1);
    outbox.rows.set(0, { ...outbox.rows.get(0), key: null, retain: null, tombstone: null, expiresAt: null });
    spy.allowReconnect();
    await expect.poll(() => received.map(({ data, key }) => [data, key])).toEqual([[1, undefined]]);
  });

  it.each([undefined, '1'])('is reported, and loses nothing, while it gives %s for a body', async (body) => {
    const outbox = table();
    const { bus, peer, spy } = await offline(outbox);
    const received = await collect(peer, 'a');
    await bus.publish('a', 1);
    const stored = outbox.rows.get(0);
    outbox.rows.set(0, { ...stored, body });
    spy.allowReconnect();
    await expect.poll(() => bus.errors).toEqual([failure('INVALID_OPTION', /Uint8Array/)]);
    outbox.rows.set(0, stored);
    await expect.poll(() => dataOf(received)).toEqual([1]);
  });

  it('cannot make a publish hang or queue without bound', async () => {
    let release;
    const stuck = { ...table(), append: () => new Promise((done) => (release = done)) };
    const { bus } = await offline(stuck, memory(), { maxPending: 2 });
    const outcomes = await Promise.allSettled(range(3).map((n) => bus.publish('a', n, { timeout: 10 })));
    expect(outcomes.map(({ reason }) => reason.code)).toEqual(['TIMEOUT', 'TIMEOUT', 'OVERFLOW']);
    release();
  });
});
