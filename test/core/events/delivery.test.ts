import { createHook } from 'node:async_hooks';
import fc from 'fast-check';
import { EventAdmin } from 'patchbus';
import { describe, expect, it } from 'vitest';
import { blocked, collect, failure, post, setup, tick } from './setup.js';

describe('postEvent', () => {
  it('returns before any handler runs, then delivers the event', async () => {
    const { events } = setup();
    const seen = [];
    events.subscribe('orders/*', (event) => seen.push(event));
    events.postEvent('orders/created', { amount: 120 });
    events.postEvent('orders/counted');
    expect(seen).toEqual([]);
    await events.flush();
    expect(seen).toStrictEqual([
      { topic: 'orders/created', properties: { amount: 120 }, origin: undefined, params: {} },
      { topic: 'orders/counted', properties: {}, origin: undefined, params: {} },
    ]);
  });

  it('calls synchronous handlers event by event, the oldest registration first', async () => {
    const { events } = setup();
    const calls = [];
    for (const pattern of ['a/b', '#', 'c', 'a/+'])
      events.subscribe(pattern, (e) => calls.push(`${e.topic} ${pattern}`));
    for (const topic of ['a/b', 'c', 'a/x']) events.postEvent(topic);
    await events.flush();
    expect(calls).toEqual(['a/b a/b', 'a/b #', 'a/b a/+', 'c #', 'c c', 'a/x #', 'a/x a/+']);
  });

  it('delivers once to a handler with several matching patterns, and twice to one subscribed twice', async () => {
    const { events } = setup();
    const { seen } = collect(events, ['a/b', 'a/*', '#', 'a/b']);
    let calls = 0;
    const count = () => calls++;
    events.subscribe('a/b', count);
    events.subscribe('a/b', count);
    post(events, 'a/b', 1);
    await events.flush();
    expect([seen, calls]).toEqual([[1], 2]);
  });

  it('applies a filter, given as text or as a predicate', async () => {
    const { events } = setup();
    const text = collect(events, '#', { filter: '(&(n>=2)(event.topics=a))' });
    const predicate = collect(events, '#', { filter: ({ properties }) => properties.n % 2 === 1 });
    post(events, 'a', 1, 2);
    post(events, 'b', 3);
    await events.flush();
    expect([text.seen, predicate.seen]).toEqual([[2], [1, 3]]);
  });

  it('takes an object with handleEvent', async () => {
    const { events } = setup();
    const handler = {
      topics: [],
      handleEvent({ topic }) {
        this.topics.push(topic);
      },
    };
    events.subscribe('a', handler);
    await events.sendEvent('a');
    expect(handler.topics).toEqual(['a']);
  });

  it('gives an ordered handler one event at a time, and an unordered one up to its concurrency', async () => {
    const { events } = setup();
    const handlers = [{}, { ordered: false }, { ordered: false, concurrency: 2 }].map((o) => blocked(events, 'a', o));
    post(events, 'a', 1, 2, 3);
    await tick();
    expect(handlers.map(({ seen }) => seen)).toEqual([[1], [1, 2, 3], [1, 2]]);
    for (const { open } of handlers) open();
    await events.flush();
    for (const { seen } of handlers) expect(seen).toEqual([1, 2, 3]);
  });

  it('keeps the order however a handler mixes returning, throwing and waiting', async () => {
    const step = fc.tuple(fc.constantFrom('return', 'throw', 'wait', 'reject'), fc.boolean());
    const property = fc.asyncProperty(fc.array(step, { maxLength: 20 }), async (steps) => {
      const events = new EventAdmin();
      const log = [];
      events.on('error', () => {});
      events.subscribe('a', ({ properties: { n, how } }) => {
        log.push(`start ${n}`);
        const finish = () => {
          log.push(`end ${n}`);
          if (how === 'throw' || how === 'reject') throw new Error(how);
        };
        return how === 'wait' || how === 'reject' ? Promise.resolve().then(finish) : finish();
      });
      for (const [n, [how, pause]] of steps.entries()) {
        events.postEvent('a', { n, how });
        if (pause) await undefined;
      }
      await events.close();
      expect(log).toEqual(steps.flatMap((_, n) => [`start ${n}`, `end ${n}`]));
    });
    await fc.assert(property, { seed: 157, numRuns: 300 });
  });

  it('makes no promise or timer for each event of a synchronous handler', async () => {
    const { events } = setup();
    const { seen } = collect(events, 'a/+');
    let resources = 0;
    const hook = createHook({ init: () => void resources++ }).enable();
    for (let n = 0; n < 5000; n++) events.postEvent('a/b', { n });
    await events.flush();
    hook.disable();
    expect(seen).toHaveLength(5000);
    expect(resources).toBeLessThan(50);
  });

  it('routes correctly with 10,000 subscriptions and more topics than it caches', async () => {
    const { events } = setup();
    const counts = Array(10_000).fill(0);
    for (let id = 0; id < counts.length; id++) events.subscribe(`device/${id}/+`, () => counts[id]++);
    for (let n = 0; n < 30_000; n++) events.postEvent(`device/${n % counts.length}/${n}`);
    await events.flush();
    expect(new Set(counts)).toEqual(new Set([3]));
  });

  it.each([
    ['synchronous', (again) => again],
    ['asynchronous', (again) => async () => again()],
  ])('lets timers run while a %s handler keeps posting to itself', async (_kind, make) => {
    const { events } = setup();
    let timerRan = false;
    events.subscribe(
      'loop',
      make(() => timerRan || events.postEvent('loop')),
    );
    setTimeout(() => {
      timerRan = true;
    });
    events.postEvent('loop');
    await events.flush();
    expect(timerRan).toBe(true);
  });
});

describe('sendEvent', () => {
  it('resolves when every handler has finished, and starts them all without waiting', async () => {
    const { events } = setup();
    const [first, second] = [blocked(events, 'a'), blocked(events, 'a')];
    let done = false;
    const sending = events.sendEvent('a', { n: 1 }).then(() => {
      done = true;
    });
    second.open();
    await tick();
    expect([first.seen, second.seen, done]).toEqual([[1], [1], false]);
    first.open();
    await sending;
  });

  it('resolves when there is no handler', async () => {
    await expect(setup().events.sendEvent('a')).resolves.toBeUndefined();
  });

  it('queues behind posted events when the handler is idle', async () => {
    const { events } = setup();
    const log = [];
    events.subscribe('a', async ({ properties }) => {
      log.push(`start ${properties.n}`);
      await tick();
      log.push(`end ${properties.n}`);
    });
    post(events, 'a', 1);
    await Promise.all([events.sendEvent('a', { n: 2 }), events.sendEvent('a', { n: 3 })]);
    expect(log).toEqual(['start 1', 'end 1', 'start 2', 'end 2', 'start 3', 'end 3']);
  });

  it('reaches the ordered handler that sends it, before or after an await, ahead of its queue', async () => {
    const { events, errors } = setup({ timeout: Infinity });
    const finished = [];
    events.subscribe('a', async ({ properties: { n } }) => {
      if (n === 2) await tick();
      if (n > 0) await events.sendEvent('a', { n: n - 1 });
      finished.push(n);
    });
    post(events, 'a', 3, -1);
    await events.flush();
    expect([finished, errors]).toEqual([[0, 1, 2, 3, -1], []]);
  });

  it('never deadlocks, whichever handlers send to each other', async () => {
    const { call } = fc.letrec((tie) => ({
      call: fc.record({
        topic: fc.constantFrom('a', 'b', 'c'),
        pause: fc.boolean(),
        calls: fc.oneof({ maxDepth: 3 }, fc.constant([]), fc.array(tie('call'), { maxLength: 3 })),
      }),
    }));
    const size = ({ calls }) => calls.reduce((sum, one) => sum + size(one), 1);
    const options = fc.constantFrom({}, { ordered: false, concurrency: 2 });
    const property = fc.asyncProperty(fc.array(call, { maxLength: 5 }), options, async (roots, settings) => {
      const events = new EventAdmin({ timeout: Infinity });
      let handled = 0;
      const handler = async ({ properties }) => {
        if (properties.pause) await tick();
        await Promise.all(properties.calls.map((one) => events.sendEvent(one.topic, one)));
        handled++;
      };
      for (const topic of ['a', 'b', 'c']) events.subscribe(topic, handler, settings);
      for (const root of roots) events.postEvent(root.topic, root);
      await events.flush();
      expect(handled).toBe(size({ calls: roots }) - 1);
    });
    await fc.assert(property, { seed: 157, numRuns: 200 });
  });
});

describe('bad input', () => {
  it.each(['', 'a/+', 'a/*', 'a\nb', '_patchbus/x', undefined, null, {}])('refuses the topic %j', async (topic) => {
    const { events } = setup();
    expect(() => events.postEvent(topic)).toThrow(failure('INVALID_CHANNEL'));
    await expect(events.sendEvent(topic)).rejects.toEqual(failure('INVALID_CHANNEL'));
  });

  it.each([[null], [7], ['text'], [[1]], [new Map()], [new Error('x')]])('refuses %o as properties', (properties) => {
    expect(() => setup().events.postEvent('a', properties)).toThrow(failure('VALIDATION', '{ data }'));
  });

  it.each([
    ['a/*/b', {}, 'INVALID_CHANNEL', 'use "+"'],
    [['a', 7], {}, 'INVALID_CHANNEL', 'non-empty string'],
    ['a', { filter: '(n>1)' }, 'INVALID_FILTER', 'position 2'],
    ['a', { filter: '' }, 'INVALID_FILTER', 'position 0'],
    ['a', { filtre: '(n=1)' }, 'INVALID_OPTION', 'Did you mean "filter"'],
    ['a', { origin: 'node-1' }, 'INVALID_OPTION', "'local' or 'remote'"],
    ['a', { timeout: 0 }, 'INVALID_OPTION', '"timeout"'],
    ['a', { replay: new Date('x') }, 'INVALID_OPTION', '"replay"'],
    ['a', { concurrency: 2 }, 'INVALID_OPTION', 'ordered: false'],
  ])('refuses to subscribe to %j with %j, and registers nothing', async (topics, options, code, text) => {
    const { events } = setup();
    const seen = [];
    expect(() => events.subscribe(topics, (event) => seen.push(event), options)).toThrow(failure(code, text));
    await events.sendEvent('a', { n: 1 });
    expect(seen).toEqual([]);
  });

  it('refuses a missing handler, a misspelt option of its own, and on() for a topic', () => {
    const { events } = setup();
    expect(() => events.subscribe('a')).toThrow(failure('INVALID_OPTION', 'A handler must be'));
    expect(() => new EventAdmin({ histroy: 5 })).toThrow(failure('INVALID_OPTION', 'Did you mean "history"'));
    expect(() => events.on('orders/*', () => {})).toThrow(failure('INVALID_OPTION', 'use subscribe()'));
  });
});
