import { PushStream } from 'patchbus';
import { describe, expect, it, vi } from 'vitest';
import { consume, latch, never, testSource, tick } from './fixture.js';

const boom = new Error('boom');
const explode = () => {
  throw boom;
};

describe('starting', () => {
  it('calls the producer only when a terminal operation or an iterator starts', async () => {
    const [ended, iterated] = [testSource(), testSource()];
    const stream = ended.stream.map(String).buffer();
    const iterator = iterated.stream[Symbol.asyncIterator]();
    await tick();
    expect([ended.starts, iterated.starts]).toEqual([0, 0]);
    consume(stream);
    iterator.next();
    expect([ended.starts, iterated.starts]).toEqual([1, 1]);
  });

  it('refuses a second consumer, and the first goes on', async () => {
    const source = testSource();
    const values = source.stream.toArray();
    await expect(source.stream.count()).rejects.toMatchObject({ code: 'CLOSED' });
    expect(() => source.stream.map(String)).toThrow(/only once.*split/);
    expect(() => source.stream[Symbol.asyncIterator]()).toThrow(/only once/);
    source.send(1);
    source.end();
    expect(await values).toEqual([1]);
  });

  it('never starts a source that is closed or limited to 0', async () => {
    const [closed, limited] = [testSource(), testSource()];
    await closed.stream.close();
    expect([await closed.stream.toArray(), await limited.stream.limit(0).toArray()]).toEqual([[], []]);
    expect([closed.starts, limited.starts, closed.closes, limited.closes]).toEqual([0, 0, 1, 1]);
  });
});

describe('close', () => {
  describe.each([0, 1, 2])('on stage %i', (index) => {
    it.each([true, false])('runs every onClose once and waits for it (consumed: %s)', async (consumed) => {
      const source = testSource();
      const calls: string[] = [];
      const record = (name: string) => () => tick().then(() => calls.push(name));
      const middle = source.stream.map(String).onClose(record('middle'));
      const last = middle.filter(Boolean).onClose(record('last')).onClose(record('again'));
      const stage = [source.stream, middle, last][index] as PushStream<unknown>;
      const result = consumed ? consume(last).result : 'ended';
      await Promise.race([stage.close(), stage[Symbol.asyncDispose]()]);
      expect([source.closes, calls]).toEqual([1, ['middle', 'last', 'again']]);
      await last.close();
      expect([await result, source.closes, calls.length]).toEqual(['ended', 1, 3]);
    });
  });

  it('ends an iterator that is waiting on an idle source', async () => {
    const source = testSource();
    const iterator = source.stream[Symbol.asyncIterator]();
    const waiting = iterator.next();
    await iterator.return?.();
    expect([(await waiting).done, (await iterator.next()).done, source.closes]).toEqual([true, true, 1]);
  });

  it('lets later stages deliver what they have buffered', async () => {
    const source = testSource();
    const { values, result } = consume(source.stream.buffer().sorted().coalesce(2), tick);
    source.send(3, 1, 2);
    await source.stream.close();
    expect([await result, values]).toEqual(['ended', [[1, 2], [3]]]);
  });

  it.each<[string, (stream: PushStream<number>) => PushStream<unknown>]>([
    ['asyncMap', (stream) => stream.asyncMap(never)],
    ['flatMap', (stream) => stream.flatMap(() => new PushStream(never))],
    ['a filter after merge', (stream) => stream.merge([]).filter(never)],
  ])('on the source ends the consumer though %s is stuck on a value', async (_name, step) => {
    const source = testSource();
    const { result } = consume(step(source.stream.map(Number)));
    source.send(0);
    await tick();
    await source.stream.close();
    expect([await result, source.outcomes]).toEqual(['ended', ['CLOSED']]);
  });

  it('on the source lets later stages complete the values that they have acknowledged', async () => {
    const source = testSource();
    const slowly = (value: number) => tick().then(() => value);
    const values = source.stream.asyncMap(slowly, { concurrency: 4 }).asyncMap(slowly).toArray();
    source.send(1, 2, 3);
    await source.stream.close();
    expect(await values).toEqual([1, 2, 3]);
  });

  it('drops what the closed stage holds', async () => {
    const source = testSource();
    const stream = source.stream.coalesce(2);
    const values = stream.toArray();
    source.send(1, 2, 3);
    await stream.close();
    expect(await values).toEqual([[1, 2]]);
  });

  it('makes the terminal operation wait for a callback that is running, and report its error', async () => {
    const source = testSource();
    const work = latch();
    const { result } = consume(source.stream, () => work.opened.then(explode));
    source.send(0);
    await source.stream.close();
    work.open();
    expect(await result).toBe(boom);
  });

  it('ignores a producer that rejects because its signal aborted', async () => {
    const stream = new PushStream((_, signal) => new Promise((_, reject) => signal.addEventListener('abort', reject)));
    const { result } = consume(stream);
    await stream.close();
    expect(await result).toBe('ended');
  });

  it("treats another stream's CLOSED as a failure", async () => {
    let emit!: (value: number) => unknown;
    const other = new PushStream<number>((send) => {
      emit = send;
    });
    await other.count();
    expect(await consume(PushStream.from([1]), emit).result).toBe('CLOSED');
  });
});

describe('onClose', () => {
  it('runs after the consumer has had the last batch, so that it can still acknowledge', async () => {
    const source = testSource();
    const closes: number[] = [];
    const { result } = consume(source.stream.limit(3).coalesce(2), async () => {
      await tick();
      await tick();
      closes.push(source.closes);
    });
    source.send(1, 2, 3);
    await result;
    expect([closes, source.closes]).toEqual([[0, 0], 1]);
  });

  it('runs a callback that is added after the close', async () => {
    const stream = PushStream.from([1]);
    await stream.count();
    const late = vi.fn();
    await stream.onClose(late).close();
    expect(late).toHaveBeenCalledOnce();
  });

  it('runs the other callbacks when one throws, then rejects', async () => {
    const [next, later] = [vi.fn(), vi.fn()];
    const stream = PushStream.from([1]).onClose(explode).onClose(next).map(String).onClose(later);
    await expect(stream.toArray()).rejects.toBe(boom);
    await expect(stream.close()).rejects.toBe(boom);
    expect([next.mock.calls.length, later.mock.calls.length]).toEqual([1, 1]);
  });

  it('leaves no unhandled rejection when nobody awaits a close that fails', async () => {
    const unhandled = vi.fn();
    process.on('unhandledRejection', unhandled);
    new PushStream(never).onClose(explode).close();
    await tick();
    process.off('unhandledRejection', unhandled);
    expect(unhandled).not.toHaveBeenCalled();
  });
});

describe('onError', () => {
  it.each<[string, () => PushStream<unknown>, (() => void)?]>([
    ['producer', () => new PushStream(explode)],
    ['stage', () => PushStream.from([1]).map(explode)],
    ['consumer', () => PushStream.from([1]), explode],
  ])('is called for a failing %s before onClose', async (_name, make, consumer) => {
    const calls: unknown[] = [];
    const stream = make()
      .onClose(() => calls.push('close'))
      .onError((error) => tick().then(() => calls.push(error)));
    expect([await consume(stream.skip(0), consumer).result, calls]).toEqual([boom, [boom, 'close']]);
  });

  it('is not called on an end, a limit and a close', async () => {
    const onError = vi.fn();
    await PushStream.from([1]).onError(onError).count();
    await PushStream.from([1, 2]).onError(onError).first();
    for await (const _ of PushStream.from([1, 2]).onError(onError)) break;
    expect(onError).not.toHaveBeenCalled();
  });

  it("keeps the stream's error when callbacks throw too", async () => {
    const other = () => Promise.reject(new Error('other'));
    await expect(new PushStream(explode).onError(other).onClose(other).count()).rejects.toBe(boom);
  });

  it('treats a rejection with undefined as a failure', async () => {
    expect(await consume(new PushStream(() => Promise.reject()).map(String)).result).toBeUndefined();
  });
});

describe('an iterator', () => {
  it('throws the error once, after the values before it', async () => {
    const source = testSource();
    const iterator = source.stream[Symbol.asyncIterator]();
    const results = Promise.allSettled([iterator.next(), iterator.next(), iterator.next(), iterator.next()]);
    source.send(1, 2);
    source.fail(boom);
    expect(await results).toMatchObject([
      { value: { value: 1 } },
      { value: { value: 2 } },
      { reason: boom },
      { value: { done: true } },
    ]);
  });
});
