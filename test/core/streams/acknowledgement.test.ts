import { PushStream, TestClock } from 'patchbus';
import { describe, expect, it } from 'vitest';
import { consume, latch, never, testSource, tick } from './fixture.js';

type Step = (stream: PushStream<number>) => PushStream<unknown>;

const boom = new Error('boom');

const passThrough: [string, Step][] = [
  ['no stage', (stream) => stream],
  ['map', (stream) => stream.map((value) => value)],
  ['filter', (stream) => stream.filter(() => true)],
  ['async filter', (stream) => stream.filter(async () => true)],
  ['asyncMap', (stream) => stream.asyncMap(async (value) => value)],
  ['flatMap', (stream) => stream.flatMap((value) => [value])],
  ['distinct', (stream) => stream.distinct()],
  ['skip', (stream) => stream.skip(0)],
  ['limit', (stream) => stream.limit(9)],
  ['limitTime', (stream) => stream.limitTime(600_000)],
  ['timeout', (stream) => stream.timeout(600_000)],
  ['merge', (stream) => stream.merge(new PushStream(never))],
  ['split', (stream) => stream.split(() => true)[0]],
  ['from', (stream) => PushStream.from(stream)],
  [
    'a long chain',
    (stream) => Array.from({ length: 20 }).reduce<typeof stream>((s) => s.asyncMap(async (v) => v), stream),
  ],
];

describe.each(passThrough)('through %s', (_name, step) => {
  it('finishes a value only when the callback resolves', async () => {
    const source = testSource();
    const work = [latch(), latch()];
    const { values, result } = consume(step(source.stream), (value) => work[value as number]?.opened);
    source.send(0, 1);
    await tick();
    expect([values, source.outcomes]).toEqual([[0], ['pending', 'pending']]);
    work[0]?.open();
    await tick();
    expect([values, source.outcomes]).toEqual([
      [0, 1],
      ['finished', 'pending'],
    ]);
    work[1]?.open();
    await tick();
    source.fail(boom);
    expect(await result).toBe(boom);
    expect(source.outcomes).toEqual(['finished', 'finished']);
  });

  it.each([
    [
      'throws',
      () => {
        throw boom;
      },
    ],
    ['rejects', () => Promise.reject(boom)],
  ])('gives the error to the value on which the consumer %s, and CLOSED to the rest', async (_how, fail) => {
    const source = testSource();
    const { result } = consume(step(source.stream), (value) => value === 1 && fail());
    source.send(0, 1, 2);
    expect(await result).toBe(boom);
    expect(source.outcomes).toEqual(['finished', boom, 'CLOSED']);
    expect([source.signal?.aborted, source.closes]).toEqual([true, 1]);
  });

  it.each<[string, (stream: PushStream<unknown>) => Promise<unknown>]>([
    ['limit', (stream) => stream.limit(2).forEach(tick)],
    ['first', (stream) => stream.skip(1).first()],
    ['some', (stream) => stream.some((value) => value === 1)],
    ['every', (stream) => stream.every(async (value) => value !== 1)],
  ])('finishes the last value that %s needs, and no later one', async (_end, end) => {
    const source = testSource();
    const result = end(step(source.stream));
    source.send(0, 1, 2);
    await result;
    expect(source.outcomes).toEqual(['finished', 'finished', 'CLOSED']);
    expect([source.signal?.aborted, source.closes]).toEqual([true, 1]);
  });

  it('leaves unfinished the value at which a loop breaks', async () => {
    const source = testSource();
    setImmediate(() => source.send(0, 1, 2));
    for await (const value of step(source.stream)) {
      await tick();
      expect(source.outcomes[value as number]).toBe('pending');
      if (value === 1) break;
    }
    expect(source.outcomes).toEqual(['finished', 'CLOSED', 'CLOSED']);
    expect(source.closes).toBe(1);
  });

  it.each(['at once', 'later'])('lets a callback await close() %s', async (when) => {
    const source = testSource();
    const stream = step(source.stream);
    const closes: number[] = [];
    const { result } = consume(stream, async () => {
      if (when === 'later') await tick();
      await stream.close();
      closes.push(source.closes);
    });
    source.send(0, 1);
    expect(await result).toBe('ended');
    expect([closes, source.outcomes]).toEqual([[1], ['CLOSED', 'CLOSED']]);
  });

  it('lets a loop await close()', async () => {
    const source = testSource();
    const stream = step(source.stream);
    setImmediate(() => source.send(0, 1));
    for await (const _ of stream) await stream.close();
    expect([source.closes, source.outcomes]).toEqual([1, ['CLOSED', 'CLOSED']]);
  });
});

describe('emit', () => {
  it('returns undefined when everything downstream is synchronous', async () => {
    const results: unknown[] = [];
    const stream = new PushStream<number>((emit) => void results.push(emit(1), emit(2)));
    const [branch] = stream
      .map(String)
      .filter(Boolean)
      .flatMap((text) => [text])
      .merge([])
      .split(() => true);
    expect(await branch.timeout(600_000).toArray()).toEqual(['1', '2']);
    expect(results).toEqual([undefined, undefined]);
  });

  it('keeps order when the consumer emits into its own source', async () => {
    const source = testSource();
    const { values } = consume(source.stream, (value) => {
      if (value === 0) source.send(1, 2);
      values.push(-value - 1);
    });
    source.send(0, 3);
    expect(values).toEqual([0, -1, 1, -2, 2, -3, 3, -4]);
  });

  it('delivers what the producer did not await before the end or the error', async () => {
    const burst = (emit: (value: number) => unknown) => void [1, 2, 3].map(emit);
    const ended = consume(new PushStream(burst), tick);
    const failed = consume(new PushStream<number>((emit) => Promise.reject(burst(emit) ?? boom)), tick);
    expect([await ended.result, ended.values]).toEqual(['ended', [1, 2, 3]]);
    expect([await failed.result, failed.values]).toEqual([boom, [1, 2, 3]]);
  });

  it('fails the stream when more than maxPending values wait', async () => {
    const source = testSource({ maxPending: 2 });
    const { result } = consume(source.stream, tick);
    source.send(0, 1, 2, 3);
    expect(await result).toBe('OVERFLOW');
    expect(source.outcomes).toEqual(['finished', 'CLOSED', 'CLOSED', 'OVERFLOW']);
  });

  it('throws CLOSED after the end', async () => {
    const source = testSource();
    const { result } = consume(source.stream);
    source.end();
    await result;
    source.send(0);
    await expect.poll(() => source.outcomes).toEqual(['CLOSED']);
  });
});

describe('a value that is interrupted', () => {
  it('is unfinished when flatMap had more to send', async () => {
    const source = testSource();
    const first = source.stream.flatMap((value) => [value, value]).first();
    source.send(7);
    expect([await first, source.outcomes]).toEqual([7, ['CLOSED']]);
  });

  it('is unfinished when a stream inside flatMap had not ended, and that stream closes', async () => {
    const [outer, inner] = [testSource(), testSource()];
    const first = outer.stream.flatMap(() => inner.stream).first();
    outer.send(0);
    inner.send(7);
    expect([await first, outer.outcomes, inner.outcomes, inner.closes]).toEqual([7, ['CLOSED'], ['finished'], 1]);
  });

  it('is unfinished when limitTime ends during asyncMap, whose signal aborts', async () => {
    const clock = new TestClock();
    const source = testSource({ clock });
    const signals: AbortSignal[] = [];
    const { result } = consume(source.stream.asyncMap((_, signal) => signals.push(signal) && never()).limitTime(10));
    source.send(0);
    await clock.advance(10);
    expect([await result, source.outcomes, signals[0]?.aborted]).toEqual(['ended', ['CLOSED'], true]);
  });

  it('may still finish when the consumer has it as limitTime ends', async () => {
    const clock = new TestClock();
    const source = testSource({ clock });
    const { result } = consume(source.stream.limitTime(10), () => clock.sleep(20));
    source.send(0, 1);
    await clock.advance(20);
    expect([await result, source.outcomes]).toEqual(['ended', ['finished', 'CLOSED']]);
  });

  it('is unfinished when a loop throws', async () => {
    const source = testSource();
    const loop = (async () => {
      for await (const _ of source.stream) throw boom;
    })();
    source.send(0);
    await expect(loop).rejects.toBe(boom);
    expect(source.outcomes).toEqual(['CLOSED']);
  });
});

it.each<[string, Step]>([
  ['buffer', (stream) => stream.buffer()],
  ['window', (stream) => stream.window({ time: 600_000 })],
  ['coalesce', (stream) => stream.coalesce(3)],
  ['sorted', (stream) => stream.sorted()],
  ['asyncMap above 1', (stream) => stream.asyncMap(never, { concurrency: 3 })],
])('%s finishes a value while it holds it', async (_name, step) => {
  const source = testSource();
  const stream = step(source.stream);
  consume(stream, never);
  source.send(0, 1);
  await tick();
  expect(source.outcomes).toEqual(['finished', 'finished']);
  await stream.close();
});
