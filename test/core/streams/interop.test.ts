import { EventEmitter, on } from 'node:events';
import { PassThrough, Readable, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { PushStream } from 'patchbus';
import * as rx from 'rxjs';
import { describe, expect, it, vi } from 'vitest';
import { consume, latch, never, range, testSource, tick } from './fixture.js';

const boom = new Error('boom');

/** An endless stream that counts what is taken from it. */
function counter() {
  const state = { taken: 0, closed: false };
  const stream = new PushStream<number>(async (emit) => {
    for (;;) await emit(state.taken++);
  }).onClose(() => {
    state.closed = true;
  });
  return { state, stream };
}

describe('iterables', () => {
  it('takes no value beyond the limit, and waits for the generator to clean up', async () => {
    const log: unknown[] = [];
    async function* values() {
      try {
        for (const value of range(9)) yield log.push(value);
      } finally {
        await tick();
        log.push('cleaned');
      }
    }
    await PushStream.from(values()).limit(2).count();
    expect(log).toEqual([0, 1, 'cleaned']);
  });

  it('closes though the generator is stuck', async () => {
    const stream = PushStream.from(
      (async function* () {
        yield await never();
      })(),
    );
    const { result } = consume(stream);
    await stream.close();
    expect(await result).toBe('ended');
  });

  it.each([true, false])("removes an emitter's listener (consumed: %s)", async (consumed) => {
    const emitter = new EventEmitter();
    const stream = PushStream.from(on(emitter, 'tick'));
    if (consumed) consume(stream);
    await stream.close();
    expect(emitter.listenerCount('tick')).toBe(0);
  });

  it('calls destroy() on nothing but a Node stream', async () => {
    const collection = Object.assign([1, 2], { destroy: vi.fn() });
    await PushStream.from(collection).first();
    expect(collection.destroy).not.toHaveBeenCalled();
  });
});

describe('RxJS', () => {
  it('takes a stream, with its end and its error', async () => {
    expect(await rx.lastValueFrom(rx.from(PushStream.from(range(3))).pipe(rx.toArray()))).toEqual(range(3));
    await expect(rx.lastValueFrom(rx.from(new PushStream(() => Promise.reject(boom))))).rejects.toBe(boom);
  });

  it('stops a synchronous endless stream at take()', async () => {
    const { state, stream } = counter();
    expect(await rx.lastValueFrom(rx.from(stream).pipe(rx.take(3)))).toBe(2);
    await expect.poll(() => state).toEqual({ taken: 4, closed: true });
  });

  it('finishes the last value that take() needs', async () => {
    const source = testSource();
    rx.from(source.stream).pipe(rx.take(1)).subscribe();
    source.send(1, 2);
    await expect.poll(() => source.closes).toBe(1);
    expect(source.outcomes).toEqual(['finished', 'CLOSED']);
  });

  it('closes a quiet stream on unsubscribe', async () => {
    const source = testSource();
    rx.from(source.stream).subscribe().unsubscribe();
    await expect.poll(() => source.closes).toBe(1);
  });

  it('is subscribed to lazily, and unsubscribed from when the stream stops early', async () => {
    const subject = new rx.Subject<number>();
    const stream = PushStream.from(subject);
    expect(subject.observed).toBe(false);
    const first = stream.first();
    subject.next(7);
    expect([subject.observed, await first]).toEqual([false, 7]);
  });

  it('passes any burst to a synchronous consumer', async () => {
    expect(await PushStream.from(rx.range(200_000)).map(String).count()).toBe(200_000);
  });

  it('delivers buffered values before its error', async () => {
    const { values, result } = consume(
      PushStream.from(
        rx.concat(
          rx.of(1, 2),
          rx.throwError(() => boom),
        ),
      ),
      tick,
    );
    expect([await result, values]).toEqual([boom, [1, 2]]);
  });

  it('overflows the buffer of a slow consumer, or loses its oldest values on request', async () => {
    const failing = consume(PushStream.from(rx.range(2000)), async () => {});
    expect([await failing.result, failing.values]).toEqual(['OVERFLOW', range(1025)]);
    const losing = consume(PushStream.from(rx.range(9), { buffer: { size: 2, overflow: 'discard-oldest' } }), tick);
    expect([await losing.result, losing.values]).toEqual(['ended', [0, 7, 8]]);
  });

  it('reports a teardown that throws through close()', async () => {
    const stream = PushStream.from({
      subscribe: () => ({
        unsubscribe: () => {
          throw boom;
        },
      }),
    });
    consume(stream);
    await expect(stream.close()).rejects.toBe(boom);
  });
});

describe('Node streams', () => {
  it('are read no faster than the consumer works', async () => {
    let reads = 0;
    const readable = new Readable({ objectMode: true, highWaterMark: 4, read: () => readable.push(reads++) });
    const stream = PushStream.from(readable);
    const { values } = consume(stream, never);
    await expect.poll(() => values).toEqual([0]);
    await tick();
    expect(reads).toBeLessThan(10);
    await stream.close();
    expect(readable.destroyed).toBe(true);
  });

  it.each([true, false])('are destroyed while quiet (consumed: %s)', async (consumed) => {
    const readable = new PassThrough();
    const stream = PushStream.from(readable);
    const result = consumed ? consume(stream).result : 'ended';
    await tick();
    await stream.close();
    expect([await result, readable.destroyed]).toEqual(['ended', true]);
  });

  it('pass on their end and their error', async () => {
    expect(await PushStream.from(Readable.from(range(3))).toArray()).toEqual(range(3));
    const readable = new PassThrough();
    const { result } = consume(PushStream.from(readable));
    readable.destroy(boom);
    expect(await result).toBe(boom);
  });

  it('slow a stream that is piped into them, and close it when they fail', async () => {
    const { state, stream } = counter();
    const writable = new Writable({ objectMode: true, highWaterMark: 4, write: () => {} });
    const piped = pipeline(Readable.from(stream, { highWaterMark: 1 }), writable);
    await expect.poll(() => writable.writableLength).toBe(4);
    await tick();
    expect(state.taken).toBeLessThan(10);
    writable.destroy(boom);
    await expect(piped).rejects.toBe(boom);
    await expect.poll(() => state.closed).toBe(true);
  });

  it('close a quiet stream when destroyed', async () => {
    const source = testSource();
    const readable = Readable.from(source.stream).resume();
    await expect.poll(() => source.starts).toBe(1);
    readable.destroy();
    await expect.poll(() => source.closes).toBe(1);
  });
});

describe('web streams', () => {
  it('are pulled no faster than the consumer works', async () => {
    let pulls = 0;
    const cancel = vi.fn();
    const stream = PushStream.from(
      new ReadableStream<number>({ pull: (controller) => controller.enqueue(pulls++), cancel }),
    );
    consume(stream, never);
    await tick();
    expect(pulls).toBe(2);
    await stream.close();
    expect(cancel).toHaveBeenCalledOnce();
  });

  it.each([true, false])('are cancelled while quiet (consumed: %s)', async (consumed) => {
    const cancel = vi.fn();
    const stream = PushStream.from(new ReadableStream({ cancel }));
    if (consumed) consume(stream);
    await tick();
    await stream.close();
    expect(cancel).toHaveBeenCalledOnce();
  });

  it('carry values and errors there and back', async () => {
    expect(await PushStream.from(PushStream.from(range(3)).toReadableStream()).toArray()).toEqual(range(3));
    const failing = new PushStream(() => Promise.reject(boom));
    expect(await consume(PushStream.from(failing.toReadableStream())).result).toBe(boom);
  });

  it('start the source at the first read and finish a value at the next', async () => {
    const source = testSource();
    const reader = source.stream.toReadableStream().getReader();
    await tick();
    expect(source.starts).toBe(0);
    const read = reader.read();
    await tick();
    source.send(1, 2);
    await tick();
    expect([(await read).value, source.outcomes]).toEqual([1, ['pending', 'pending']]);
    await reader.read();
    await reader.cancel();
    expect([source.outcomes, source.closes]).toEqual([['finished', 'CLOSED'], 1]);
  });

  it('slow a stream that is piped into them, and close it when they fail', async () => {
    const { state, stream } = counter();
    const work = latch();
    const piped = stream
      .toReadableStream()
      .pipeTo(new WritableStream({ write: () => work.opened.then(() => Promise.reject(boom)) }));
    await tick();
    expect(state.taken).toBeLessThan(3);
    work.open();
    await expect(piped).rejects.toBe(boom);
    expect(state.closed).toBe(true);
  });

  it('close a stream that they wait on when cancelled', async () => {
    const source = testSource();
    const reader = source.stream.toReadableStream().getReader();
    const read = reader.read();
    await tick();
    await reader.cancel();
    expect([(await read).done, source.closes]).toEqual([true, 1]);
  });
});
