import { fixedPushback, PushSource, TestClock } from 'patchbus';
import { expect, it } from 'vitest';
import { consume, latch, never, range, tick } from './fixture.js';

it('gives each stream what is published after it was made, consumed yet or not', async () => {
  const source = new PushSource<number>();
  source.publish(0);
  const early = source.stream();
  source.publish(1);
  const late = source.stream().toArray();
  source.publish(2);
  source.end();
  expect([await early.toArray(), await late, await source.stream().toArray()]).toEqual([[1, 2], [2], []]);
});

it('fails every stream after its queue, and later streams at once', async () => {
  const source = new PushSource<number>();
  const { values, result } = consume(source.stream(), tick);
  for (const value of range(3)) source.publish(value);
  source.error('boom');
  source.end();
  expect([await result, values, await consume(source.stream()).result]).toEqual(['boom', range(3), 'boom']);
});

it('refuses to publish after the end', () => {
  const source = new PushSource<number>();
  source.end();
  expect(() => source.publish(1)).toThrow(expect.objectContaining({ code: 'CLOSED' }));
});

it('blocks an awaiting publisher on a full queue, while other streams get the value', async () => {
  const source = new PushSource<number>();
  const work = latch();
  const [slow, quick] = [consume(source.stream({ size: 1 }), () => work.opened), consume(source.stream())];
  let published = 0;
  const publishing = (async () => {
    for (; published < 5; published++) await source.publish(published);
    source.end();
  })();
  await tick();
  expect([published, quick.values]).toEqual([2, range(3)]);
  work.open();
  await Promise.all([publishing, slow.result]);
  expect(slow.values).toEqual(range(5));
});

it('frees a blocked publisher when the stream closes', async () => {
  const source = new PushSource<number>();
  const stream = source.stream({ size: 1 });
  source.publish(0);
  const blocked = source.publish(1);
  expect(blocked).toBeInstanceOf(Promise);
  await stream.close();
  await expect(blocked).resolves.toBeUndefined();
});

it('lets each stream overflow or throw without affecting the others', async () => {
  const source = new PushSource<number>({ maxPending: 2 });
  const streams = [
    consume(source.stream({ size: 1, overflow: 'fail' }), tick),
    consume(source.stream({ size: 1, overflow: 'discard-oldest' }), tick),
    consume(source.stream({ size: 1 }), tick),
    consume(source.stream(), () => {
      throw 'boom';
    }),
    consume(source.stream()),
  ];
  for (const value of range(9)) source.publish(value);
  source.end();
  expect(await Promise.all(streams.map(({ result }) => result))).toEqual([
    'OVERFLOW',
    'ended',
    'OVERFLOW',
    'boom',
    'ended',
  ]);
  expect(streams.map(({ values }) => values)).toEqual([[0, 1], [0, 8], [0, 1, 2], [0], range(9)]);
});

it('passes any burst to a synchronous consumer', async () => {
  const source = new PushSource<number>();
  const count = source.stream({ size: 1, overflow: 'fail' }).count();
  for (const value of range(200_000)) source.publish(value);
  source.end();
  expect(await count).toBe(200_000);
});

it('shows every stream the same order when a consumer publishes', async () => {
  const source = new PushSource<number>();
  const streams = [consume(source.stream(), (value) => value || source.publish(1)), consume(source.stream())];
  source.publish(0);
  await tick();
  expect(streams.map(({ values }) => values)).toEqual([
    [0, 1],
    [0, 1],
  ]);
});

it('pushes back on its clock', async () => {
  const clock = new TestClock();
  const source = new PushSource<number>({ clock });
  consume(source.stream({ pushback: fixedPushback(30) }), never);
  const time = Promise.resolve(source.publish(1)).then(() => clock.now());
  await clock.advance(100);
  expect(await time).toBe(30);
});

it('tells whether it has a stream', async () => {
  const source = new PushSource<number>();
  const connected = source.whenConnected().then(() => source.connected);
  expect(source.connected).toBe(false);
  const first = source.stream().first();
  expect(await connected).toBe(true);
  source.publish(1);
  expect([await first, source.connected]).toEqual([1, false]);
  const waiting = source.whenConnected();
  source.end();
  await expect(waiting).rejects.toMatchObject({ code: 'CLOSED' });
});
