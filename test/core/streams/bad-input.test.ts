import { exponentialPushback, fixedPushback, linearPushback, PushSource, PushStream } from 'patchbus';
import { expect, it } from 'vitest';

const wrong = (value: unknown) => value as never;

it.each<[RegExp, (stream: PushStream<number>) => unknown]>([
  [/PushStream.*function/, () => new PushStream(wrong([1]))],
  [/Did you mean "clock"/, () => new PushStream(() => {}, wrong({ clok: 1 }))],
  [/now\(\) and setTimer\(\)/, () => new PushSource({ clock: wrong(null) })],
  [/iterable/, () => PushStream.from(wrong(null))],
  [/Await a promise/, () => PushStream.from(wrong(Promise.resolve([1])))],
  [/"size"/, () => PushStream.from([1], { buffer: { size: 0 } })],
  [/"overflow"/, () => new PushSource().stream({ overflow: wrong('drop') })],
  [/fixedPushback/, () => fixedPushback(-1)],
  [/linearPushback/, () => linearPushback(wrong('1'))],
  [/exponentialPushback/, () => exponentialPushback(0)],
  [/map.*function/, (stream) => stream.map(wrong(1))],
  [/filter.*function/, (stream) => stream.filter(wrong('(a=1)'))],
  [/flatMap.*function/, (stream) => stream.flatMap(wrong([]))],
  [/"concurrency"/, (stream) => stream.asyncMap(String, { concurrency: 0 })],
  [/options of distinct/, (stream) => stream.distinct(wrong(String))],
  [/sorted.*function/, (stream) => stream.sorted(wrong({ size: 1 }))],
  [/skip.*whole number/, (stream) => stream.skip(1.5)],
  [/limit.*whole number/, (stream) => stream.limit(-1)],
  [/limitTime.*milliseconds/, (stream) => stream.limitTime(2 ** 31)],
  [/timeout.*milliseconds/, (stream) => stream.timeout(Number.NaN)],
  [/coalesce/, (stream) => stream.coalesce(0)],
  [/window.*time.*count/, (stream) => stream.window({})],
  [/window.*time.*count/, (stream) => stream.window(wrong(undefined))],
  [/iterable/, (stream) => stream.merge(wrong(1))],
  [/split.*function/, (stream) => stream.split()],
  [/Did you mean "pushback"/, (stream) => stream.buffer(wrong({ pushBack: 1 }))],
  [/onClose/, (stream) => stream.onClose(wrong(1))],
  [/onError/, (stream) => stream.onError(wrong(1))],
  ...(['forEach', 'reduce', 'min', 'max', 'some', 'every'] as const).map(
    (end): [RegExp, (stream: PushStream<number>) => unknown] => [new RegExp(end), (stream) => stream[end](wrong(1))],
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
  await expect(PushStream.from([1]).flatMap(wrong(Number)).count()).rejects.toMatchObject({ code: 'INVALID_OPTION' });
});

it('leaves the other inputs of a merge usable when one is taken', async () => {
  const [free, taken] = [PushStream.from([1]), PushStream.from([2])];
  await taken.count();
  expect(() => free.merge(taken)).toThrow(/only once/);
  expect(() => free.merge(free)).toThrow(/only once/);
  expect(await free.toArray()).toEqual([1]);
});
