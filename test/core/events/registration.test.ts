import { getEventListeners } from 'node:events';
import { describe, expect, it } from 'vitest';
import { blocked, collect, failure, post, setup, tick } from './setup.js';

it('chooses handlers when the event is posted', async () => {
  const { events } = setup();
  const early = collect(events, 'a');
  post(events, 'a', 1);
  const late = collect(events, 'a');
  early.registration.update({ topics: 'b' });
  post(events, 'a', 2);
  post(events, 'b', 3);
  await events.flush();
  expect([early.seen, late.seen]).toEqual([[1, 3], [2]]);
});

describe('update', () => {
  it('keeps what is left out, and restores the default for null', async () => {
    const { events } = setup();
    const { seen, registration } = collect(events, 'a', { filter: '(n>=2)' });
    registration.update({ topics: ['a', 'b/*'], filter: undefined });
    post(events, 'b/c', 1, 2);
    registration.update({ filter: null });
    post(events, 'a', 0);
    registration.update({ topics: [] });
    post(events, 'a', 3);
    await events.flush();
    expect(seen).toEqual([2, 0]);
  });

  it.each([
    [{ topics: 'b', filter: '(' }, 'INVALID_FILTER'],
    [{ topics: ['b', 'a*'] }, 'INVALID_CHANNEL'],
    [{ topics: null }, 'INVALID_CHANNEL'],
    [{ topic: 'b' }, 'INVALID_OPTION'],
    [{ topics: 'b', replay: 1 }, 'INVALID_OPTION'],
    [{ topics: 'b', concurrency: 2 }, 'INVALID_OPTION'],
    [{ topics: 'b', concurrency: 0 }, 'INVALID_OPTION'],
    [['b'], 'INVALID_OPTION'],
  ])('changes nothing when it refuses %j', async (changes, code) => {
    const { events } = setup();
    const { seen, registration } = collect(events, 'a');
    expect(() => registration.update(changes)).toThrow(failure(code));
    await events.sendEvent('a', { n: 1 });
    expect([seen, registration.topics]).toEqual([[1], ['a']]);
  });

  it('applies a change of ordering to the events that wait', async () => {
    const { events } = setup();
    const { seen, registration } = blocked(events, 'a');
    post(events, 'a', 1, 2, 3, 4);
    await tick();
    registration.update({ ordered: false, concurrency: 3 });
    await tick();
    expect(seen).toEqual([1, 2, 3]);
    expect(() => registration.update({ ordered: true })).not.toThrow();
  });

  it("keeps the handler's place among the others, and ignores later changes to the caller's array", async () => {
    const { events } = setup();
    const calls = [];
    const topics = ['a'];
    const first = events.subscribe(topics, () => calls.push('first'));
    events.subscribe('a', () => calls.push('second'));
    topics[0] = 'b';
    first.update({ maxPending: 5 });
    await events.sendEvent('a');
    expect(calls).toEqual(['first', 'second']);
  });
});

describe('close', () => {
  it('drops the events that wait, and lets the one under way finish', async () => {
    const { events, errors } = setup();
    const { seen, open, registration } = blocked(events, 'a');
    post(events, 'a', 1, 2);
    const sending = events.sendEvent('a', { n: 3 });
    await tick();
    expect(registration.pending).toBe(3);
    registration.close();
    registration.close();
    await sending;
    expect(registration).toMatchObject({ state: 'closed', pending: 1, dropped: 2 });
    open();
    await events.flush();
    expect([seen, errors]).toEqual([[1], []]);
    expect(() => registration.update({})).toThrow(failure('CLOSED'));
  });

  it('drops a sent event that was about to bypass the queue', async () => {
    const { events } = setup();
    const { seen, registration } = blocked(events, 'a');
    post(events, 'a', 1);
    await tick();
    const sending = events.sendEvent('a', { n: 2 });
    registration.close();
    await sending;
    expect(seen).toEqual([1]);
  });

  it('takes effect within the event under way, from a handler or a predicate', async () => {
    const { events } = setup();
    events.subscribe('a', () => second.registration.close());
    const second = collect(events, 'a');
    const third = collect(events, 'a', { filter: () => third.registration.close() ?? true });
    await events.sendEvent('a', { n: 1 });
    expect([second.seen, third.seen]).toEqual([[], []]);
  });

  it('happens on abort, and leaves no listener on the signal', () => {
    const { events } = setup();
    const controller = new AbortController();
    const { signal } = controller;
    const { registration } = collect(events, 'a', { signal });
    controller.abort(new Error('enough'));
    expect(registration.state).toBe('closed');
    expect(getEventListeners(signal, 'abort')).toEqual([]);
    expect(() => collect(events, 'a', { signal })).toThrow('enough');
  });

  it('happens on synchronous and asynchronous disposal', async () => {
    const { events } = setup();
    const [one, other] = [collect(events, 'a').registration, collect(events, 'a').registration];
    one[Symbol.dispose]();
    await other[Symbol.asyncDispose]();
    expect([one.state, other.state]).toEqual(['closed', 'closed']);
  });
});

describe('onUnhandled', () => {
  it('gets what no handler was chosen for, filtered events included', async () => {
    const { events } = setup();
    const [all, some] = [[], []];
    events.onUnhandled(({ properties }) => all.push(properties.n));
    events.onUnhandled(({ properties }) => some.push(properties.n), { topics: 'a' });
    collect(events, 'a', { filter: '(n=1)' });
    events.subscribe('c', () => Promise.reject(new Error('taken all the same')));
    post(events, 'a', 1, 2);
    post(events, 'c', 3);
    await events.sendEvent('b', { n: 4 });
    expect([all, some]).toEqual([[2, 4], [2]]);
  });

  it('can begin with the unhandled events of the history', async () => {
    const { events } = setup();
    collect(events, 'a');
    post(events, 'b', 1);
    post(events, 'a', 2);
    const seen = [];
    events.onUnhandled(({ properties }) => seen.push(properties.n), { replay: 10 });
    await events.flush();
    expect(seen).toEqual([1]);
  });
});
