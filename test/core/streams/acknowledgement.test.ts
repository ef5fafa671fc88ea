import { PushStream, TestClock } from 'patchbus';
import { describe, expect, it } from 'vitest';
import { latch, never, probe, turn, watch } from './probe.js';

type Step = (stream: PushStream<number>) => PushStream<unknown>;

const boom = new Error('boom');

const passing: [string, Step][] = [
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

describe.each(passing)('through %s', (_name, step) => {
  it('finishes a value only when the callback resolves', async () => {
    const source = probe();
    const work = [latch(), latch()];
    const { values, ending } = watch(step(source.stream), (value) => work[value as number]?.opened);
    source.send(0, 1);
    await turn();
    expect([values, source.fates]).toEqual([[0], ['pending', 'pending']]);
    work[0]?.open();
    await turn();
    expect([values, source.fates]).toEqual([
      [0, 1],
      ['finished', 'pending'],
    ]);
    work[1]?.open();
    await turn();
    source.fail(boom);
    expect(await ending).toBe(boom);
    expect(source.fates).toEqual(['finished', 'finished']);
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
    const source = probe();
    const { ending } = watch(step(source.stream), (value) => value === 1 && fail());
    source.send(0, 1, 2);
    expect(await ending).toBe(boom);
    expect(source.fates).toEqual(['finished', boom, 'CLOSED']);
    expect([source.signal?.aborted, source.closes]).toEqual([true, 1]);
  });

  it.each<[string, (stream: PushStream<unknown>) => Promise<unknown>]>([
    ['limit', (stream) => stream.limit(2).forEach(turn)],
    ['first', (stream) => stream.skip(1).first()],
    ['some', (stream) => stream.some((value) => value === 1)],
    ['every', (stream) => stream.every(async (value) => value !== 1)],
  ])('finishes the value that satisfies %s, and no later one', async (_end, end) => {
    const source = probe();
    const result = end(step(source.stream));
    source.send(0, 1, 2);
    await result;
    expect(source.fates).toEqual(['finished', 'finished', 'CLOSED']);
    expect([source.signal?.aborted, source.closes]).toEqual([true, 1]);
  });

  it('leaves unfinished the value at which a loop breaks', async () => {
    const source = probe();
    setImmediate(() => source.send(0, 1, 2));
    for await (const value of step(source.stream)) {
      await turn();
      expect(source.fates[value as number]).toBe('pending');
      if (value === 1) break;
    }
    expect(source.fates).toEqual(['finished', 'CLOSED', 'CLOSED']);
    expect(source.closes).toBe(1);
  });

  it.each(['at once', 'later'])('lets a callback await close() %s', async (when) => {
    const source = probe();
    const stream = step(source.stream);
    const closes: number[] = [];
    const { ending } = watch(stream, async () => {
      if (when === 'later') await turn();
      await stream.close();
      closes.push(source.closes);
    });
    source.send(0, 1);
    expect(await ending).toBe('ended');
    expect([closes, source.fates]).toEqual([[1], ['CLOSED', 'CLOSED']]);
  });

  it('lets a loop await close()', async () => {
    const source = probe();
    const stream = step(source.stream);
    setImmediate(() => source.send(0, 1));
    for await (const _ of stream) await stream.close();
    expect([source.closes, source.fates]).toEqual([1, ['CLOSED', 'CLOSED']]);
  });
});

describe('emit', () => {
  it('returns nothing when everything downstream is synchronous', async () => {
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
    const source = probe();
    const { values } = watch(source.stream, (value) => {
      if (value === 0) source.send(1, 2);
      values.push(-value - 1);
    });
    source.send(0, 3);
    expect(values).toEqual([0, -1, 1, -2, 2, -3, 3, -4]);
  });

  it('delivers what the producer did not await before the end or the error', async () => {
    const burst = (emit: (value: number) => unknown) => void [1, 2, 3].map(emit);
    const ended = watch(new PushStream(burst), turn);
    const failed = watch(new PushStream<number>((emit) => Promise.reject(burst(emit) ?? boom)), turn);
    expect([await ended.ending, ended.values]).toEqual(['ended', [1, 2, 3]]);
    expect([await failed.ending, failed.values]).toEqual([boom, [1, 2, 3]]);
  });

  it('fails the stream when more than maxPending values wait', async () => {
    const source = probe({ maxPending: 2 });
    const { ending } = watch(source.stream, turn);
    source.send(0, 1, 2, 3);
    expect(await ending).toBe('OVERFLOW');
    expect(source.fates).toEqual(['finished', 'CLOSED', 'CLOSED', 'OVERFLOW']);
  });

  it('throws CLOSED after the end', async () => {
    const source = probe();
    const { ending } = watch(source.stream);
    source.end();
    await ending;
    source.send(0);
    await expect.poll(() => source.fates).toEqual(['CLOSED']);
  });
});

describe('a value that is cut short', () => {
  it('is unfinished when flatMap had more to send', async () => {
    const source = probe();
    const first = source.stream.flatMap((value) => [value, value]).first();
    source.send(7);
    expect([await first, source.fates]).toEqual([7, ['CLOSED']]);
  });

  it('is unfinished when a stream inside flatMap had not ended, and that stream closes', async () => {
    const [outer, inner] = [probe(), probe()];
    const first = outer.stream.flatMap(() => inner.stream).first();
    outer.send(0);
    inner.send(7);
    expect([await first, outer.fates, inner.fates, inner.closes]).toEqual([7, ['CLOSED'], ['finished'], 1]);
  });

  it('is unfinished when limitTime ends during asyncMap, whose signal aborts', async () => {
    const clock = new TestClock();
    const source = probe({ clock });
    const signals: AbortSignal[] = [];
    const { ending } = watch(source.stream.asyncMap((_, signal) => signals.push(signal) && never()).limitTime(10));
    source.send(0);
    await clock.advance(10);
    expect([await ending, source.fates, signals[0]?.aborted]).toEqual(['ended', ['CLOSED'], true]);
  });

  it('may still finish when the consumer has it as limitTime ends', async () => {
    const clock = new TestClock();
    const source = probe({ clock });
    const { ending } = watch(source.stream.limitTime(10), () => clock.sleep(20));
    source.send(0, 1);
    await clock.advance(20);
    expect([await ending, source.fates]).toEqual(['ended', ['finished', 'CLOSED']]);
  });

  it('is unfinished when a loop throws', async () => {
    const source = probe();
    const loop = (async () => {
      for await (const _ of source.stream) throw boom;
    })();
    source.send(0);
    await expect(loop).rejects.toBe(boom);
    expect(source.fates).toEqual(['CLOSED']);
  });
});

it.each<[string, Step]>([
  ['buffer', (stream) => stream.buffer()],
  ['window', (stream) => stream.window({ time: 600_000 })],
  ['coalesce', (stream) => stream.coalesce(3)],
  ['sorted', (stream) => stream.sorted()],
  ['asyncMap above 1', (stream) => stream.asyncMap(never, { concurrency: 3 })],
])('%s finishes a value while it holds it', async (_name, step) => {
  const source = probe();
  const stream = step(source.stream);
  watch(stream, never);
  source.send(0, 1);
  await turn();
  expect(source.fates).toEqual(['finished', 'finished']);
  await stream.close();
});
