import { exponentialPushback, fixedPushback, linearPushback, type Pushback, PushStream, TestClock } from 'patchbus';
import { describe, expect, it } from 'vitest';
import { consume, latch, never, range, testSource, tick } from './fixture.js';

describe('a full buffer', () => {
  it('blocks the source until there is room', async () => {
    const clock = new TestClock();
    const source = testSource();
    const { values, result } = consume(source.stream.buffer({ size: 2 }), () => clock.sleep(10));
    source.send(0, 1, 2, 3, 4);
    await clock.advance(9);
    expect(source.outcomes).toEqual(['finished', 'finished', 'finished', 'pending', 'pending']);
    await clock.advance(1);
    expect(source.outcomes.slice(3)).toEqual(['finished', 'pending']);
    source.end();
    await clock.advance(40);
    expect([await result, values]).toEqual(['ended', range(5)]);
  });

  it('does not finish a blocked value when the consumer stops', async () => {
    const source = testSource();
    const { result } = consume(source.stream.buffer({ size: 1 }).limit(1), tick);
    source.send(0, 1, 2);
    expect([await result, source.outcomes]).toEqual(['ended', ['finished', 'finished', 'CLOSED']]);
  });

  it('discards the oldest value and says which', async () => {
    const dropped: number[] = [];
    const onDiscard = (value: number) => dropped.push(value);
    const { values, result } = consume(
      PushStream.from(range(6)).buffer({ size: 2, overflow: 'discard-oldest', onDiscard }),
      tick,
    );
    expect([await result, values, dropped]).toEqual(['ended', [0, 4, 5], [1, 2, 3]]);
  });

  it('fails with OVERFLOW after the values that it took', async () => {
    const source = testSource();
    const { values, result } = consume(source.stream.buffer({ size: 2, overflow: 'fail' }), tick);
    source.send(0, 1, 2, 3, 4);
    expect([await result, values]).toEqual(['OVERFLOW', [0, 1, 2]]);
    expect(source.outcomes).toEqual(['finished', 'finished', 'finished', 'OVERFLOW', 'CLOSED']);
  });
});

describe('pushback', () => {
  /** How long each of eight emits takes, into a buffer of four whose consumer is stuck. */
  async function waits(pushback: Pushback): Promise<number[]> {
    const clock = new TestClock();
    const taken: number[] = [];
    const producer = async (emit: (value: number) => unknown) => {
      for (const value of range(8)) {
        const start = clock.now();
        await emit(value);
        taken.push(clock.now() - start);
      }
    };
    consume(new PushStream(producer, { clock }).buffer({ size: 4, overflow: 'discard-oldest', pushback }), never);
    await clock.advance(10_000);
    return taken;
  }

  it.each([
    ['fixed', fixedPushback(10), [10, 10, 10, 10, 10, 10, 10, 10]],
    ['linear', linearPushback(100), [0, 25, 50, 75, 100, 100, 100, 100]],
    ['exponential', exponentialPushback(10, 50), [0, 0, 0, 0, 10, 20, 40, 50]],
    ['fixed only when full', exponentialPushback(10, 10), [0, 0, 0, 0, 10, 10, 10, 10]],
  ])('is %s', async (_name, pushback, expected) => {
    expect(await waits(pushback)).toEqual(expected);
  });

  it('starts over once the buffer has had room', async () => {
    const source = testSource();
    const seen: number[] = [];
    const work = latch();
    const pushback: Pushback = ({ timesFull }) => seen.push(timesFull) * 0;
    consume(source.stream.buffer({ size: 1, overflow: 'discard-oldest', pushback }), () => work.opened);
    source.send(0, 1, 2);
    work.open();
    await tick();
    source.send(3, 4);
    expect(seen).toEqual([0, 1, 2, 0, 1]);
  });

  it('does not delay the end, and the value counts as finished', async () => {
    const clock = new TestClock();
    const source = testSource({ clock });
    const first = source.stream.buffer({ pushback: fixedPushback(1000) }).first();
    source.send(7);
    expect([await first, source.outcomes, clock.pendingTimers]).toEqual([7, ['finished'], 0]);
  });

  it('fails the stream when it gives no time', async () => {
    expect(await consume(PushStream.from([1]).buffer({ pushback: () => Number.NaN })).result).toBe('INVALID_OPTION');
  });
});

describe('asyncMap', () => {
  it.each([1, 2, 3, 8])('runs exactly %i calls at once and keeps order', async (concurrency) => {
    const clock = new TestClock();
    let [running, most] = [0, 0];
    const work = async (value: number) => {
      most = Math.max(most, ++running);
      await clock.sleep(20 - value);
      running--;
      return value;
    };
    const values = PushStream.from(range(20), { clock }).asyncMap(work, { concurrency }).toArray();
    await clock.advance(1000);
    expect([await values, most]).toEqual([range(20), concurrency]);
  });

  it('starts no more calls while the consumer is stuck', async () => {
    let calls = 0;
    consume(
      PushStream.from(range(99)).asyncMap(async () => calls++, { concurrency: 4 }),
      never,
    );
    await tick();
    expect(calls).toBe(4);
  });

  it('delivers earlier results, fails at the first error in order, and aborts the later calls', async () => {
    const signals: AbortSignal[] = [];
    const work = async (value: number, signal: AbortSignal) => {
      signals.push(signal);
      if (value < 2) await tick();
      if (value === 3) await never();
      if (value > 0) throw value;
      return value;
    };
    const { values, result } = consume(PushStream.from(range(4)).asyncMap(work, { concurrency: 4 }));
    expect([await result, values, signals[3]?.aborted]).toEqual([1, [0], true]);
  });
});

describe('bounds', () => {
  it('lets sorted hold its size and no more', async () => {
    expect(await PushStream.from([10, 9]).sorted(undefined, { size: 2 }).toArray()).toEqual([9, 10]);
    await expect(PushStream.from(range(3)).sorted(undefined, { size: 2 }).count()).rejects.toThrow(/sorted.*2.*"size"/);
  });

  it('lets distinct remember its size and no more', async () => {
    const { values, result } = consume(PushStream.from([1, 2, 1, 2, 3]).distinct({ size: 2 }));
    expect([await result, values]).toEqual(['OVERFLOW', [1, 2]]);
  });

  it('lets distinct forget the oldest key instead', async () => {
    const stream = PushStream.from([1, 2, 1, 3, 2, 1]).distinct({ size: 2, overflow: 'discard-oldest' });
    expect(await stream.toArray()).toEqual([1, 2, 3, 1]);
  });

  it('has a bound on sorted, distinct and waiting emits by default', async () => {
    const many = range(100_002);
    expect(await consume(PushStream.from(many).sorted()).result).toBe('OVERFLOW');
    expect(await consume(PushStream.from(many).distinct()).result).toBe('OVERFLOW');
    expect(await consume(new PushStream((emit) => void many.map(emit)), tick).result).toBe('OVERFLOW');
  });
});
