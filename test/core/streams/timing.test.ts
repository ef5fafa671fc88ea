import { PushSource, PushStream, TestClock } from 'patchbus';
import { describe, expect, it } from 'vitest';
import { consume, range, testSource } from './fixture.js';

function timed() {
  const clock = new TestClock();
  return { clock, source: testSource({ clock }) };
}

function* endless() {
  for (;;) yield 1;
}

describe('limitTime', () => {
  it('ends the stream that long after it starts', async () => {
    const { clock, source } = timed();
    const stream = source.stream.limitTime(100);
    await clock.advance(500);
    const values = stream.toArray();
    await clock.advance(99);
    source.send(1);
    await clock.advance(1);
    source.send(2);
    expect([await values, source.closes]).toEqual([[1], 1]);
  });

  it('ends a producer that loops without awaiting', async () => {
    const stream = new PushStream<number>((emit) => {
      for (;;) emit(1);
    });
    expect(await consume(stream.limitTime(5).filter(() => false)).result).toBe('ended');
  });
});

describe.each<[string, () => PushStream<number>]>([
  ['a generator', () => PushStream.from(endless())],
  [
    'an async generator',
    () =>
      PushStream.from(
        (async function* () {
          yield* endless();
        })(),
      ),
  ],
  [
    'a producer',
    () =>
      new PushStream(async (emit) => {
        for (;;) await emit(1);
      }),
  ],
  ['flatMap', () => PushStream.from([1]).flatMap(endless)],
  [
    'asyncMap and a buffer',
    () =>
      PushStream.from(endless())
        .asyncMap(async (value) => value)
        .buffer(),
  ],
  [
    'a PushSource',
    () => {
      const source = new PushSource<number>();
      const stream = source.stream();
      (async () => {
        while (source.connected) await source.publish(1);
      })();
      return stream;
    },
  ],
])('endless values from %s', (_name, make) => {
  it('let limitTime fire though none reaches it', async () => {
    expect(
      await make()
        .filter(() => false)
        .limitTime(5)
        .count(),
    ).toBe(0);
  });

  it('let other timers fire during a loop', async () => {
    const stream = make();
    let fired = false;
    setTimeout(() => {
      fired = true;
    }, 5);
    for await (const _ of stream) if (fired) break;
    expect(fired).toBe(true);
  });
});

describe('timeout', () => {
  it('fails when the gap between values is too long', async () => {
    const { clock, source } = timed();
    const { values, result } = consume(source.stream.timeout(100));
    for (const value of [1, 2]) {
      await clock.advance(99);
      source.send(value);
    }
    await clock.advance(100);
    expect([await result, values, source.closes]).toEqual(['TIMEOUT', [1, 2], 1]);
  });

  it('fails when no first value comes', async () => {
    const { clock, source } = timed();
    const failed = expect(source.stream.timeout(100).first()).rejects.toThrow(/no value for 100 ms/);
    await clock.advance(100);
    await failed;
  });

  it('does not count the time that the consumer takes', async () => {
    const { clock, source } = timed();
    const { result } = consume(source.stream.timeout(100), () => clock.sleep(500));
    source.send(1);
    await clock.advance(599);
    source.end();
    expect(await result).toBe('ended');
  });
});

describe('window', () => {
  it('opens at a value and closes at its time or its count', async () => {
    const { clock, source } = timed();
    const times: number[] = [];
    const { values, result } = consume(source.stream.window({ time: 100, count: 3 }), () => times.push(clock.now()));
    await clock.advance(250);
    source.send(1, 2);
    await clock.advance(150);
    source.send(3, 4, 5);
    await clock.advance(50);
    source.send(6);
    await clock.advance(99);
    source.end();
    await result;
    expect(values).toEqual([[1, 2], [3, 4, 5], [6]]);
    expect(times).toEqual([350, 400, 549]);
  });

  it('sends quiet windows with keepEmpty', async () => {
    const { clock, source } = timed();
    const { values } = consume(source.stream.window({ time: 100, keepEmpty: true }));
    await clock.advance(150);
    source.send(1);
    await clock.advance(150);
    expect(values).toEqual([[], [1], []]);
  });

  it('blocks the source, and queues no windows, while the consumer is busy', async () => {
    const { clock, source } = timed();
    const { values } = consume(source.stream.window({ time: 10, keepEmpty: true }), () => clock.sleep(1000));
    await clock.advance(10);
    source.send(1);
    await clock.advance(999);
    expect([values, source.outcomes]).toEqual([[[]], ['pending']]);
    await clock.advance(11);
    expect([values, source.outcomes]).toEqual([[[], [1]], ['finished']]);
  });

  it('does not finish a value that waited behind the last window wanted', async () => {
    const { clock, source } = timed();
    const { result } = consume(source.stream.window({ time: 10 }).limit(1), () => clock.sleep(100));
    source.send(1);
    await clock.advance(10);
    source.send(2);
    await clock.advance(100);
    expect([await result, source.outcomes]).toEqual(['ended', ['finished', 'CLOSED']]);
  });

  it('calls its functions again for each window', async () => {
    const { clock, source } = timed();
    const [times, counts] = [
      [10, 50, 50],
      [9, 9, 1],
    ];
    const { values } = consume(
      source.stream.window({ time: () => times.shift() ?? 0, count: () => counts.shift() ?? 0 }),
    );
    for (const value of range(7)) {
      source.send(value);
      await clock.advance(10);
    }
    expect(values).toEqual([[0], [1, 2, 3, 4, 5], [6]]);
  });

  it('fails when a function returns an invalid value', async () => {
    await expect(
      PushStream.from([1])
        .coalesce(() => 0)
        .count(),
    ).rejects.toMatchObject({ code: 'INVALID_OPTION' });
  });

  it('sends what it holds before an error', async () => {
    const { source } = timed();
    const { values, result } = consume(source.stream.window({ time: 10 }));
    source.send(1);
    source.fail('boom');
    expect([await result, values]).toEqual(['boom', [[1]]]);
  });

  it('fails when the consumer throws on a window that the timer closed', async () => {
    const { clock, source } = timed();
    const { result } = consume(source.stream.window({ time: 10 }), () => {
      throw 'boom';
    });
    source.send(1);
    await clock.advance(10);
    expect([await result, source.closes]).toEqual(['boom', 1]);
  });

  it('closes at 100,000 values when it has only a time', async () => {
    const windows = PushStream.from(range(100_001), { clock: new TestClock() }).window({ time: 10 });
    expect(await windows.map(({ length }) => length).toArray()).toEqual([100_000, 1]);
  });

  it('works on real time', async () => {
    const source = testSource();
    const first = source.stream.window({ time: 2 }).first();
    source.send(1, 2);
    expect(await first).toEqual([1, 2]);
  });
});

it.each(['end', 'fail', 'close'] as const)('leaves no timer behind after %s', async (how) => {
  const { clock, source } = timed();
  const stream = source.stream.timeout(50).limitTime(50).window({ time: 50, keepEmpty: true });
  const { result } = consume(stream);
  source.send(1);
  expect(clock.pendingTimers).toBe(3);
  if (how === 'close') stream.close();
  else source[how]('boom');
  await result;
  expect(clock.pendingTimers).toBe(0);
});

describe('TestClock', () => {
  it('fires timers in order at their own time, with those set on the way', async () => {
    const clock = new TestClock();
    const fired: string[] = [];
    const record = (name: string) => () => fired.push(`${name}@${clock.now()}`);
    clock.setTimer(record('late'), 30);
    clock.setTimer(record('first'), 10);
    clock.setTimer(record('second'), 10);
    clock.setTimer(record('cancelled'), 10)();
    clock.setTimer(record('beyond'), 41);
    clock
      .sleep(15)
      .then(() => clock.sleep(5))
      .then(record('chained'));
    await clock.advance(40);
    expect(fired).toEqual(['first@10', 'second@10', 'chained@20', 'late@30']);
    expect([clock.now(), clock.pendingTimers]).toEqual([40, 1]);
  });

  it('adds up advances that overlap, and refuses to go back', async () => {
    const clock = new TestClock();
    await Promise.all([clock.advance(100), clock.advance(1)]);
    await expect(clock.advance(-1)).rejects.toMatchObject({ code: 'INVALID_OPTION' });
    expect(clock.now()).toBe(101);
  });

  it('advances while an endless source runs', async () => {
    const clock = new TestClock();
    const count = PushStream.from(endless(), { clock }).limitTime(10).count();
    await clock.advance(10);
    expect(await count).toBeGreaterThan(0);
  });

  it('can be put on a stream that has another clock', async () => {
    const clock = new TestClock();
    const { result } = consume(PushStream.from(testSource().stream, { clock }).timeout(3_600_000));
    await clock.advance(3_600_000);
    expect(await result).toBe('TIMEOUT');
  });
});
