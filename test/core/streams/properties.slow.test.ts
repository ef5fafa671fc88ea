import fc from 'fast-check';
import { PushStream, TestClock } from 'patchbus';
import { expect, it } from 'vitest';
import { consume, range, testSource } from './fixture.js';

interface Step {
  name: string;
  stream(stream: PushStream<number>): PushStream<number>;
  array(values: number[]): number[];
}

const settings = { seed: 706, numRuns: 400 };

/** Resolves after a number of promise ticks that depends on the value, which shuffles the order of completion. */
async function jitter(value: number): Promise<number> {
  for (let ticks = Math.abs(value) % 7; ticks > 0; ticks--) await undefined;
  return value;
}

const digest = (values: number[]) => values.reduce((sum, value) => (sum * 31 + value) % 101, values.length);
const chunks = (values: number[], size: number) =>
  range(Math.ceil(values.length / size)).map((index) => values.slice(index * size, (index + 1) * size));
const repeat = (value: number, n: number) => range(Math.abs(value + n) % 3).map((index) => value + index);
const same = (values: number[]) => values;

const oneToOne = (n: number): Step[] => [
  { name: 'map', stream: (s) => s.map((v) => v + n), array: (a) => a.map((v) => v + n) },
  { name: 'asyncMap', stream: (s) => s.asyncMap(jitter), array: same },
  { name: 'timeout', stream: (s) => s.timeout(600_000), array: same },
  { name: 'merge', stream: (s) => s.merge([]), array: same },
  { name: 'limit', stream: (s) => s.limit(n * 4), array: (a) => a.slice(0, n * 4) },
  {
    name: 'split and merge',
    array: same,
    stream(s) {
      const [low, high] = s.split(
        (v) => v < n,
        (v) => v >= n,
      );
      return low.asyncMap(jitter).merge(high);
    },
  },
];

const all = (n: number): Step[] => [
  ...oneToOne(n),
  { name: 'filter', stream: (s) => s.filter((v) => v % n), array: (a) => a.filter((v) => v % n) },
  { name: 'async filter', stream: (s) => s.filter((v) => jitter(v % n)), array: (a) => a.filter((v) => v % n) },
  { name: 'flatMap', stream: (s) => s.flatMap((v) => repeat(v, n)), array: (a) => a.flatMap((v) => repeat(v, n)) },
  {
    name: 'flatMap of streams',
    stream: (s) => s.flatMap((v) => PushStream.from(repeat(v, n))),
    array: (a) => a.flatMap((v) => repeat(v, n)),
  },
  { name: 'skip', stream: (s) => s.skip(n), array: (a) => a.slice(n) },
  { name: 'short limit', stream: (s) => s.limit(n - 1), array: (a) => a.slice(0, n - 1) },
  { name: 'distinct', stream: (s) => s.distinct(), array: (a) => [...new Set(a)] },
  {
    name: 'distinct by key',
    stream: (s) => s.distinct({ key: (v) => v % n }),
    array: (a) => a.filter((v, i) => a.findIndex((w) => w % n === v % n) === i),
  },
  { name: 'sorted', stream: (s) => s.sorted(), array: (a) => a.toSorted((v, w) => v - w) },
  {
    name: 'stably sorted',
    stream: (s) => s.sorted((v, w) => (v % n) - (w % n)),
    array: (a) => a.toSorted((v, w) => (v % n) - (w % n)),
  },
  { name: 'buffer', stream: (s) => s.buffer({ size: n }), array: same },
  { name: 'concurrent asyncMap', stream: (s) => s.asyncMap(jitter, { concurrency: n }), array: same },
  { name: 'coalesce', stream: (s) => s.coalesce(n).map(digest), array: (a) => chunks(a, n).map(digest) },
  {
    name: 'window',
    stream: (s) => s.window({ time: 600_000, count: n }).map(digest),
    array: (a) => chunks(a, n).map(digest),
  },
];

const pipelines = (steps: (n: number) => Step[]) =>
  fc.array(
    fc.integer({ min: 1, max: 5 }).chain((n) => fc.constantFrom(...steps(n).map((step) => ({ ...step, n })))),
    { maxLength: 6 },
  );
const inputs = fc.array(fc.integer({ min: 0, max: 30 }), { maxLength: 40, size: 'max' });
const build = (steps: Step[], source: PushStream<number>) =>
  steps.reduce((stream, step) => step.stream(stream), source);
const model = (steps: Step[], input: number[]) => steps.reduce((values, step) => step.array(values), input);

const sources = fc.constantFrom<(values: number[]) => PushStream<number>>(
  (values) => PushStream.from(values),
  (values) =>
    PushStream.from(
      (async function* () {
        for (const value of values) yield jitter(value);
      })(),
    ),
  (values) => new PushStream((emit) => void values.map(emit)),
);

const consumers = fc.constantFrom<(stream: PushStream<number>) => Promise<number[]>>(
  (stream) => stream.toArray(),
  (stream) => stream.reduce(async (values, value) => values.concat(await jitter(value)), [] as number[]),
  async (stream) => {
    const values = [];
    for await (const value of stream) values.push(await jitter(value));
    return values;
  },
);

it('gives what arrays give, for any stages, source and consumer', async () => {
  const property = fc.asyncProperty(
    inputs,
    pipelines(all),
    sources,
    consumers,
    async (input, steps, source, collect) => {
      expect(await collect(build(steps, source(input)))).toEqual(model(steps, input));
    },
  );
  await fc.assert(property, { ...settings, numRuns: 1000 });
});

it('has terminal operations that give what arrays give', async () => {
  const property = fc.asyncProperty(inputs, sources, fc.nat(30), async (input, source, n) => {
    const above = (value: number) => value > n;
    const byRest = (a: number, b: number) => (a % 3) - (b % 3);
    const minus = (a: number, b: number) => a - b;
    expect(await source(input).count()).toBe(input.length);
    expect(await source(input).first()).toBe(input[0]);
    expect(await source(input).some(above)).toBe(input.some(above));
    expect(await source(input).every(above)).toBe(input.every(above));
    expect(await source(input).min()).toBe(input.toSorted(minus)[0]);
    expect(await source(input).max()).toBe(input.toSorted(minus).at(-1));
    expect(await source(input).min(byRest)).toBe(input.toSorted(byRest)[0]);
    expect(await source(input).max(byRest)).toBe(input.toSorted((a, b) => byRest(b, a))[0]);
    expect(await source(input).reduce(minus, n)).toBe(input.reduce(minus, n));
    expect(await source(input).reduce(minus)).toBe(input.length ? input.reduce(minus) : undefined);
  });
  await fc.assert(property, { ...settings, numRuns: 150 });
});

it('merges without losing a value or the order of an input', async () => {
  const property = fc.asyncProperty(fc.array(fc.tuple(inputs, sources), { maxLength: 4 }), async (parts) => {
    const tagged = parts.map(([input, source], tag) => source(input).map((value) => ({ tag, value })));
    const merged = await PushStream.from<never>([])
      .merge(...tagged)
      .asyncMap(async (item) => item)
      .toArray();
    const untangled = parts.map((_, tag) => merged.filter((item) => item.tag === tag).map(({ value }) => value));
    expect(untangled).toEqual(parts.map(([input]) => input));
  });
  await fc.assert(property, { ...settings, numRuns: 150 });
});

it('cuts windows as a plain loop over the arrival times does', async () => {
  const gaps = fc.array(fc.nat(12), { maxLength: 15 });
  const property = fc.asyncProperty(
    gaps,
    fc.integer({ min: 1, max: 20 }),
    fc.integer({ min: 1, max: 5 }),
    async (gaps, time, count) => {
      const clock = new TestClock();
      const source = testSource({ clock });
      const windows = source.stream.window({ time, count }).toArray();
      const expected: number[][] = [];
      for (const gap of gaps) {
        await clock.advance(gap);
        source.send(clock.now());
        const last = expected.at(-1);
        if (last && last.length < count && clock.now() < (last[0] as number) + time) last.push(clock.now());
        else expected.push([clock.now()]);
      }
      source.end();
      expect(await windows).toEqual(expected);
    },
  );
  await fc.assert(property, { ...settings, numRuns: 150 });
});

const faults = fc.array(
  fc.record({
    what: fc.constantFrom('close', 'close inside', 'throw', 'fail', 'end'),
    at: fc.nat(12),
    stage: fc.nat(),
  }),
  { maxLength: 3 },
);

/** Runs the pipeline while closes and failures occur at any stage and moment. */
async function runWithFaults(input: number[], steps: Step[], plan: { what: string; at: number; stage: number }[]) {
  const source = testSource();
  const stages = [source.stream];
  for (const step of steps) stages.push(step.stream(stages.at(-1) as PushStream<number>));
  const closes = stages.map(() => 0);
  for (const [index, stage] of stages.entries()) stage.onClose(() => (closes[index] as number)++);
  const close = (stage: number) => stages[stage % stages.length]?.close();
  let completed = 0;
  const { values, result } = consume(stages.at(-1) as PushStream<number>, async (value) => {
    await jitter(value);
    for (const { what, at, stage } of plan) {
      if (at === completed && what === 'close inside') await close(stage);
      if (at === completed && what === 'throw') throw 'boom';
    }
    completed++;
  });
  if (source.starts) source.send(...input);
  for (const { what, at, stage } of plan) {
    for (let ticks = at * at; ticks > 0; ticks--) await undefined;
    if (what === 'close') close(stage);
    if (what === 'fail') source.fail('boom');
    if (what === 'end') source.end();
  }
  source.end();
  return { result: await result, values, completed, closes, source };
}

it('settles every emit and closes once, whatever the order of close and failure', async () => {
  const property = fc.asyncProperty(inputs, pipelines(all), faults, async (input, steps, plan) => {
    const { result, closes, source } = await runWithFaults(input, steps, plan);
    const mayFail = plan.some(({ what }) => what === 'throw' || what === 'fail');
    expect(mayFail ? ['ended', 'boom'] : ['ended']).toContain(result);
    expect(source.outcomes).not.toContain('pending');
    expect([source.closes, ...closes]).toEqual([1, ...closes.map(() => 1)]);
  });
  await fc.assert(property, { ...settings, numRuns: 1000 });
});

it('never finishes a value that the consumer did not', async () => {
  const property = fc.asyncProperty(inputs, pipelines(oneToOne), faults, async (input, steps, plan) => {
    const { values, completed, source } = await runWithFaults(input, steps, plan);
    const finished = source.outcomes.filter((outcome) => outcome === 'finished').length;
    expect(values).toEqual(model(steps, input).slice(0, values.length));
    expect(source.outcomes.slice(finished)).not.toContain('finished');
    // A close gives up on the one value under way, which the consumer may go on to complete.
    expect(plan.some(({ what }) => what.startsWith('close')) ? [0, 1] : [0]).toContain(completed - finished);
  });
  await fc.assert(property, { ...settings, numRuns: 1000 });
});
