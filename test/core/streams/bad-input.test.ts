import { exponentialPushback, fixedPushback, linearPushback, PushSource, PushStream } from 'patchbus';
import { expect, it } from 'vitest';

const invalid = (value: unknown) => value as never;

it.each<[RegExp, (stream: PushStream<number>) => unknown]>([
  [/PushStream.*function/, () => new PushStream(invalid([1]))],
  [/Did you mean "clock"/, () => new PushStream(() => {}, invalid({ clok: 1 }))],
  [/now\(\) and setTimer\(\)/, () => new PushSource({ clock: invalid(null) })],
  [/iterable/, () => PushStream.from(invalid(null))],
  [/Await a promise/, () => PushStream.from(invalid(Promise.resolve([1])))],
  [/"size"/, () => PushStream.from([1], { buffer: { size: 0 } })],
  [/"overflow"/, () => new PushSource().stream({ overflow: invalid('drop') })],
  [/fixedPushback/, () => fixedPushback(-1)],
  [/linearPushback/, () => linearPushback(invalid('1'))],
  [/exponentialPushback/, () => exponentialPushback(0)],
  [/map.*function/, (stream) => stream.map(invalid(1))],
  [/filter.*function/, (stream) => stream.filter(invalid('(a=1)'))],
  [/flatMap.*function/, (stream) => stream.flatMap(invalid([]))],
  [/"concurrency"/, (stream) => stream.asyncMap(String, { concurrency: 0 })],
  [/options of distinct/, (stream) => stream.distinct(invalid(String))],
  [/sorted.*function/, (stream) => stream.sorted(invalid({ size: 1 }))],
  [/skip.*whole number/, (stream) => stream.skip(1.5)],
  [/limit.*whole number/, (stream) => stream.limit(-1)],
  [/limitTime.*milliseconds/, (stream) => stream.limitTime(2 ** 31)],
  [/timeout.*milliseconds/, (stream) => stream.timeout(Number.NaN)],
  [/coalesce/, (stream) => stream.coalesce(0)],
  [/window.*time.*count/, (stream) => stream.window({})],
  [/window.*time.*count/, (stream) => stream.window(invalid(undefined))],
  [/iterable/, (stream) => stream.merge(invalid(1))],
  [/split.*function/, (stream) => stream.split()],
  [/Did you mean "pushback"/, (stream) => stream.buffer(invalid({ pushBack: 1 }))],
  [/onClose/, (stream) => stream.onClose(invalid(1))],
  [/onError/, (stream) => stream.onError(invalid(1))],
  ...(['forEach', 'reduce', 'min', 'max', 'some', 'every'] as const).map(
    (end): [RegExp, (stream: PushStream<number>) => unknown] => [new RegExp(end), (stream) => stream[end](invalid(1))],
  ),
])('says %s and leaves the stream usable', async (message, call) => {
  const stream = PushStream.from([1]);
  await expect(async () => call(stream)).rejects.toMatchObject({
    code: 'INVALID_OPTION',
    message: expect.stringMatching(message),
  });
  expect(await stream.toArray()).toEqual([1]);
});

it('fails when flatMap is given no source', async () => {
  await expect(PushStream.from([1]).flatMap(invalid(Number)).count()).rejects.toMatchObject({ code: 'INVALID_OPTION' });
});

it('leaves the other inputs of a merge usable when one is taken', async () => {
  const [free, taken] = [PushStream.from([1]), PushStream.from([2])];
  await taken.count();
  expect(() => free.merge(taken)).toThrow(/only once/);
  expect(() => free.merge(free)).toThrow(/only once/);
  expect(await free.toArray()).toEqual([1]);
});
