import { describe, expect, it } from 'vitest';
import { blocked, codesOf, collect, failure, post, setup, tick } from './setup.js';

it('wraps posts and deliveries, the first interceptor outermost, until it is removed', async () => {
  const { events } = setup();
  const log = [];
  const around = (name) => (_event, next) => {
    log.push(`${name}(`);
    next();
    log.push(')');
  };
  events.subscribe('a', () => log.push('handler'));
  const remove = events.intercept({ post: around('post1'), deliver: around('deliver1') });
  events.intercept({ post: around('post2') });
  events.intercept({ deliver: around('deliver2') });
  await events.sendEvent('a');
  expect(log.splice(0).join('')).toBe('post1(post2())deliver1(deliver2(handler))');
  remove();
  remove();
  await events.sendEvent('a');
  expect(log.join('')).toBe('post2()deliver2(handler)');
});

it("takes a class's instance, and refuses a misspelt hook", async () => {
  class Counter {
    count = 0;
    post(_event, next) {
      this.count++;
      next();
    }
  }
  const { events } = setup();
  const counter = new Counter();
  events.intercept(counter);
  events.postEvent('a');
  expect(counter.count).toBe(1);
  expect(() => events.intercept({ delivery() {} })).toThrow(failure('INVALID_OPTION', 'Did you mean "deliver"'));
  expect(() => events.intercept(() => {})).toThrow(failure('INVALID_OPTION'));
});

describe('post', () => {
  it('can change, redirect or drop an event before handlers are chosen', async () => {
    const { events } = setup();
    const [a, b] = [collect(events, 'a', { filter: '(n>=10)' }), collect(events, 'b')];
    events.intercept({
      post({ properties: { n } }, next) {
        if (n === 1) next({ properties: { n: 10 } });
        if (n === 2) next({ topic: 'b' });
      },
    });
    post(events, 'a', 1, 2);
    await events.sendEvent('a', { n: 30 });
    await events.flush();
    expect([a.seen, b.seen]).toEqual([[10], [2]]);
  });

  it.each([
    [{ topic: 'a/*' }, 'INVALID_CHANNEL'],
    [{ properties: 7 }, 'VALIDATION'],
    [{ origin: 'node-2' }, 'INVALID_OPTION'],
  ])('throws to the poster when it passes on %j', async (changes, code) => {
    const { events } = setup();
    events.intercept({ post: (_event, next) => next(changes) });
    expect(() => events.postEvent('a')).toThrow(failure(code));
    await expect(events.sendEvent('a')).rejects.toEqual(failure(code));
  });

  it('is waited for when asynchronous, and its rejection is reported', async () => {
    const { events, errors } = setup();
    const { seen } = collect(events, 'a');
    events.intercept({
      async post({ properties }, next) {
        await tick();
        if (properties.n === 3) throw new Error('no');
        next();
      },
    });
    await events.sendEvent('a', { n: 1 });
    expect(seen).toEqual([1]);
    post(events, 'a', 2, 3);
    await events.flush();
    expect([seen, errors]).toEqual([[1, 2], [failure('REJECTED', 'An interceptor failed on "a": no')]]);
  });
});

describe('deliver', () => {
  it('gets the event that post saw and the topics of the handler, and can skip that handler', async () => {
    const { events } = setup();
    const posted = new WeakSet();
    const [skipped, called] = [collect(events, '#'), collect(events, 'a')];
    events.intercept({
      post: (event, next) => posted.add(event) && next(),
      deliver: (event, next, { topics }) => posted.has(event) && topics[0] === 'a' && next(),
    });
    await events.sendEvent('a', { n: 1 });
    expect([skipped.seen, called.seen]).toEqual([[], [1]]);
  });

  it('keeps the order even if it does not return what next returned', async () => {
    const { events } = setup();
    const { seen } = blocked(events, 'a');
    events.intercept({ deliver: (_event, next) => void next() });
    post(events, 'a', 1, 2);
    await tick();
    expect(seen).toEqual([1]);
  });

  it.each([
    ['throws', () => JSON.parse('{')],
    ['rejects', async () => JSON.parse('{')],
  ])('sees that a handler %s and can retry it, but cannot hide it', async (_how, fail) => {
    const { events, errors } = setup();
    let failuresLeft = 1;
    events.subscribe('a', () => failuresLeft-- > 0 && fail());
    events.intercept({
      async deliver(_event, next) {
        for (let attempt = 0; attempt < 2; attempt++) {
          try {
            return await next();
          } catch {}
        }
      },
    });
    await events.sendEvent('a');
    expect(errors).toEqual([]);
    failuresLeft = 2;
    await events.sendEvent('a');
    expect(codesOf(errors)).toEqual(['REJECTED']);
  });
});

it('records where events were posted from, for handlers and in errors, only while asked', async () => {
  const { events, errors } = setup();
  const sites = [];
  events.subscribe('a', ({ postedFrom }) => {
    sites.push(postedFrom);
    throw new Error('boom');
  });
  const remove = events.intercept({ callSites: true, post: (_event, next) => next({ properties: {} }) });
  (function placeOrder() {
    events.postEvent('a');
  })();
  await (function shipOrder() {
    return events.sendEvent('a');
  })();
  remove();
  await events.sendEvent('a');
  expect(sites).toEqual([
    expect.stringMatching(/^placeOrder .*intercept\.test\.ts:\d+/),
    expect.stringMatching(/^shipOrder .*intercept\.test\.ts:\d+/),
    undefined,
  ]);
  expect(errors[0].message).toContain('(posted from placeOrder');
});
