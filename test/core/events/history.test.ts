import { afterEach, expect, it, vi } from 'vitest';
import { collect, failure, post, setup } from './setup.js';

afterEach(() => vi.useRealTimers());

async function replayed(events, topics, options) {
  const { seen, registration } = collect(events, topics, options);
  await events.flush();
  registration.close();
  return seen;
}

it('gives a late handler the latest events that match, then new ones, each once', async () => {
  const { events } = setup();
  post(events, 'a', 1, 2, 3, 10);
  post(events, 'b', 4);
  const { seen } = collect(events, ['a', 'a/#'], { replay: 2, filter: '(n<=9)' });
  expect(seen).toEqual([]);
  post(events, 'a', 5);
  await events.flush();
  expect(seen).toEqual([2, 3, 5]);
});

it('replays nothing unless asked', async () => {
  const { events } = setup();
  post(events, 'a', 1);
  expect([await replayed(events, 'a'), await replayed(events, 'a', { replay: 0 })]).toEqual([[], []]);
});

it('replays the events since a date', async () => {
  vi.useFakeTimers({ toFake: ['Date'] });
  const { events } = setup();
  for (const n of [1, 2, 3]) {
    vi.setSystemTime(n * 1000);
    post(events, 'a', n);
  }
  expect(await replayed(events, 'a', { replay: new Date(2000) })).toEqual([2, 3]);
});

it.each([
  [undefined, 100],
  [3, 3],
  [0, 0],
])('with history %s keeps the last %i events', async (history, kept) => {
  const { events } = setup({ history });
  const numbers = Array.from({ length: 250 }, (_, n) => n);
  post(events, 'a', ...numbers);
  expect(await replayed(events, 'a', { replay: 1000 })).toEqual(numbers.slice(250 - kept));
});

it('keeps chosen topics however busy the others are, until that is removed', async () => {
  const { events } = setup({ history: 2 });
  const remove = events.keepHistory('config/*', 2);
  post(events, 'config/a', 1, 2);
  post(events, 'noise', 3, 4, 5);
  post(events, 'config/b', 6);
  expect(await replayed(events, '#', { replay: 10 })).toEqual([2, 5, 6]);
  remove();
  expect(await replayed(events, '#', { replay: 10 })).toEqual([5, 6]);
});

it('refuses to keep a bad pattern or an unbounded count', () => {
  const { events } = setup();
  expect(() => events.keepHistory('a*', 1)).toThrow(failure('INVALID_CHANNEL'));
  expect(() => events.keepHistory('a', Infinity)).toThrow(failure('INVALID_OPTION'));
});

it('keeps, copies and filters bigints exactly', async () => {
  const { events, errors } = setup();
  const ids = [2n ** 53n, 2n ** 53n + 1n];
  for (const id of ids) events.postEvent('a', { id, nested: { ids: [id] } });
  const found = await events.monitor({ replay: 2, live: false, filter: `(id=${ids[1]})` }).toArray();
  expect([found.map(({ properties }) => properties), errors]).toEqual([
    [{ id: ids[1], nested: { ids: [ids[1]] } }],
    [],
  ]);
});
