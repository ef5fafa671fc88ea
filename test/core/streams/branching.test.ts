import { PushStream, TestClock } from 'patchbus';
import { describe, expect, it } from 'vitest';
import { consume, latch, never, range, testSource, tick } from './fixture.js';

const even = (value: number) => value % 2 === 0;
const odd = (value: number) => value % 2 === 1;
const any = () => true;

describe('merge', () => {
  it('interleaves as values come, closes each input at its end, and ends with the last', async () => {
    const [a, b] = [testSource(), testSource()];
    const { values, result } = consume(a.stream.merge(b.stream, [0]));
    a.send(1);
    b.send(2);
    a.send(3);
    a.end();
    await expect.poll(() => a.closes).toBe(1);
    b.send(4);
    await b.stream.close();
    expect([await result, values]).toEqual(['ended', range(5)]);
  });

  it('goes on when one input is closed', async () => {
    const [a, b] = [testSource(), testSource()];
    let closed = false;
    const { values } = consume(
      a.stream.merge(b.stream).onClose(() => {
        closed = true;
      }),
    );
    await a.stream.close();
    b.send(1);
    expect([values, closed, b.closes]).toEqual([[1], false, 0]);
  });

  it('fails with one input and closes the others', async () => {
    const [a, b] = [testSource(), testSource()];
    const { result } = consume(a.stream.merge(b.stream));
    b.fail('boom');
    expect([await result, a.signal?.aborted, a.closes, b.closes]).toEqual(['boom', true, 1, 1]);
  });

  it('finishes only the last value that the consumer needed', async () => {
    const [a, b] = [testSource(), testSource()];
    const { result } = consume(a.stream.merge(b.stream).limit(1), tick);
    a.send(1);
    b.send(2);
    expect([await result, a.outcomes, b.outcomes]).toEqual(['ended', ['finished'], ['CLOSED']]);
  });

  it('closes every input though it was never consumed', async () => {
    const [a, b] = [testSource(), testSource()];
    await a.stream.merge(b.stream).close();
    expect([a.closes, b.closes]).toEqual([1, 1]);
  });
});

describe('split', () => {
  it('sends a value to every branch that accepts it, and drops one that none does', async () => {
    const branches = PushStream.from(range(7)).split(even, (value) => value % 3 === 0);
    expect(await Promise.all(branches.map((branch) => branch.toArray()))).toEqual([
      [0, 2, 4, 6],
      [0, 3, 6],
    ]);
  });

  it('finishes a value when the slowest branch has, even one that starts late', async () => {
    const source = testSource();
    const [quick, slow] = source.stream.split(any, any);
    const work = latch();
    consume(quick);
    source.send(1);
    await tick();
    const { values } = consume(slow, () => work.opened);
    await tick();
    expect([values, source.outcomes, source.starts]).toEqual([[1], ['pending'], 1]);
    work.open();
    await tick();
    expect(source.outcomes).toEqual(['finished']);
  });

  it('closes the source only when the last branch has stopped', async () => {
    const source = testSource();
    const [evens, odds] = source.stream.split(even, odd);
    const [first, two] = [evens.first(), odds.limit(2).toArray()];
    source.send(0, 1);
    expect([await first, source.signal?.aborted, source.closes]).toEqual([0, false, 0]);
    source.send(2, 3, 4);
    expect([await two, source.closes]).toEqual([[1, 3], 1]);
    expect(source.outcomes).toEqual(['finished', 'finished', 'finished', 'finished', 'CLOSED']);
  });

  it('goes on when a branch stops early in the middle of a value', async () => {
    const [a, b] = PushStream.from(range(3)).split(any, any);
    expect(await Promise.all([a.flatMap((value) => [value, value]).first(), b.count()])).toEqual([0, 3]);
  });

  it('ends every branch when one is closed', async () => {
    const source = testSource();
    const [a, b] = source.stream.split(any, any);
    const { result } = consume(b, () => a.close());
    source.send(1);
    expect([await result, source.outcomes, source.closes]).toEqual(['ended', ['CLOSED'], 1]);
  });

  it('fails every branch when one fails', async () => {
    const clock = new TestClock();
    const source = testSource({ clock });
    const [a, b] = source.stream.split(any, any);
    const results = [consume(a.timeout(10)).result, consume(b).result];
    await clock.advance(10);
    expect([await Promise.all(results), source.closes]).toEqual([['TIMEOUT', 'TIMEOUT'], 1]);
  });

  it('fails every branch when a predicate throws', async () => {
    const branches = PushStream.from([1]).split(any, () => {
      throw 'boom';
    });
    expect(await Promise.all(branches.map((branch) => consume(branch, tick).result))).toEqual(['boom', 'boom']);
  });

  it('ends though a value waits for a branch that never started', async () => {
    const source = testSource();
    let closed = false;
    const [a, b] = source.stream.split(any, any);
    b.onClose(() => {
      closed = true;
    });
    const { result } = consume(a);
    source.send(1);
    await source.stream.close();
    expect([await result, source.outcomes, closed]).toEqual(['ended', ['CLOSED'], true]);
  });

  it('can be merged again', async () => {
    const source = testSource();
    const [evens, odds] = source.stream.split(even, odd);
    const values = evens.merge(odds.map((value) => -value)).toArray();
    source.send(1, 2, 3);
    source.end();
    expect([await values, source.closes]).toEqual([[-1, 2, -3], 1]);
  });
});

describe('flatMap', () => {
  it('takes arrays, generators and streams, one after the other', async () => {
    async function* slow() {
      await tick();
      yield 1;
    }
    const inners = [[0], slow(), PushStream.from([2, 3]), [], new Set([4])];
    expect(
      await PushStream.from(range(inners.length))
        .flatMap((index) => inners[index] ?? [])
        .toArray(),
    ).toEqual(range(5));
  });

  it('fails with an inner stream', async () => {
    const stream = PushStream.from([1]).flatMap(() => new PushStream(() => Promise.reject('boom')));
    expect(await consume(stream).result).toBe('boom');
  });

  it('lets an inner generator clean up when an async consumer stops', async () => {
    let cleaned = false;
    function* inner() {
      try {
        yield* range(9);
      } finally {
        cleaned = true;
      }
    }
    expect([await consume(PushStream.from([1]).flatMap(inner), () => Promise.reject('boom')).result, cleaned]).toEqual([
      'boom',
      true,
    ]);
  });

  it('closes a quiet inner stream', async () => {
    let closed = false;
    const stream = PushStream.from([1]).flatMap(() =>
      new PushStream(never).onClose(() => {
        closed = true;
      }),
    );
    const { result } = consume(stream);
    await stream.close();
    expect([await result, closed]).toEqual(['ended', true]);
  });
});
