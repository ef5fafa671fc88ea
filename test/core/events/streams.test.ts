import { describe, expect, it } from 'vitest';
import { collect, failure, never, numbersOf, post, setup, tick } from './setup.js';

function unhandledOf(events) {
  const seen = [];
  events.onUnhandled(({ properties }) => seen.push(properties.n));
  return seen;
}

describe('stream', () => {
  it('is a handler from the start of its consumer to its end', async () => {
    const { events, errors } = setup();
    const unhandled = unhandledOf(events);
    const stream = events.stream('a/*', { filter: '(n>=1)' });
    post(events, 'a/b', 1);
    const taken = stream.limit(2).toArray();
    post(events, 'a/b', 0, 2, 3);
    expect(numbersOf(await taken)).toEqual([2, 3]);
    await events.sendEvent('a/b', { n: 4 });
    expect([unhandled, errors]).toEqual([[1, 0, 4], []]);
  });

  it('lets its consumer send to it, flush and close without waiting for itself', async () => {
    const { events, errors } = setup();
    const seen = [];
    post(events, 'a', 1);
    for await (const { properties } of events.stream('a', { replay: 1 })) {
      seen.push(properties.n);
      if (properties.n > 1) continue;
      await events.sendEvent('a', { n: 2 });
      await events.flush();
      await events.close({ timeout: 600_000 });
    }
    expect([seen, errors]).toEqual([[1, 2], []]);
  });

  it('reports nothing when its consumer leaves or throws', async () => {
    const { events, errors } = setup();
    post(events, 'a', 1, 2);
    for await (const _event of events.stream('a', { replay: 2 })) break;
    for (const fail of [() => JSON.parse('{'), async () => JSON.parse('{')]) {
      await expect(events.stream('a', { replay: 2 }).forEach(fail)).rejects.toThrow(SyntaxError);
    }
    await tick();
    expect(errors).toEqual([]);
  });

  it('bounds what waits for a slow consumer, which has no timeout', async () => {
    const { events, errors } = setup({ timeout: 1 });
    const seen = [];
    const done = events.stream('a', { maxPending: 2 }).forEach(async ({ properties }) => {
      seen.push(properties.n);
      if (properties.n === 1) post(events, 'a', 2, 3, 4, 5);
      await new Promise((resolve) => setTimeout(resolve, 5));
    });
    post(events, 'a', 1);
    await tick();
    await events.close();
    await done;
    expect([seen, errors]).toEqual([[1, 4, 5], [failure('OVERFLOW', 'The stream of "a"')]]);
  });

  it("ends with OVERFLOW under overflow: 'fail'", async () => {
    const { events, errors } = setup();
    const all = events.stream('a', { maxPending: 1, overflow: 'fail' }).toArray();
    post(events, 'a', 1, 2);
    await expect(all).rejects.toEqual(failure('OVERFLOW'));
    expect(errors).toEqual([]);
  });

  it("ends with an abort's reason", async () => {
    const { events } = setup();
    const controller = new AbortController();
    const all = events.stream('a', { signal: controller.signal }).toArray();
    controller.abort(new Error('enough'));
    await expect(all).rejects.toThrow('enough');
    await expect(events.stream('a', { signal: controller.signal }).toArray()).rejects.toThrow('enough');
  });

  it('refuses bad arguments before it is consumed', () => {
    const { events } = setup();
    expect(() => events.stream('a*')).toThrow(failure('INVALID_CHANNEL'));
    expect(() => events.stream('a', { filter: '(' })).toThrow(failure('INVALID_FILTER'));
    expect(() => events.stream('a', { ordered: false })).toThrow(failure('INVALID_OPTION'));
    expect(() => events.monitor({ topic: 'a' })).toThrow(failure('INVALID_OPTION', 'Did you mean "topics"'));
  });
});

describe('monitor', () => {
  it('sees all traffic with its time and number of handlers, and does not count as a handler', async () => {
    const { events } = setup();
    const before = Date.now();
    const traffic = events.monitor().toArray();
    const unhandled = unhandledOf(events);
    collect(events, 'a');
    collect(events, 'a');
    post(events, 'a', 1);
    await events.sendEvent('b/c', { n: 2 });
    await events.close();
    const seen = await traffic;
    expect(seen).toMatchObject([
      { topic: 'a', properties: { n: 1 }, handlers: 2 },
      { topic: 'b/c', properties: { n: 2 }, handlers: 0 },
    ]);
    expect(seen.every(({ time }) => time >= before && time <= Date.now())).toBe(true);
    expect(unhandled).toEqual([2]);
  });

  it('begins with history, and without live ends after it', async () => {
    const { events } = setup({ history: 3 });
    post(events, 'a', 1, 2, 3);
    post(events, 'b', 4);
    const following = events.monitor({ replay: 2 }).limit(3).toArray();
    const past = events.monitor({ replay: 10, topics: 'a', live: false }).toArray();
    post(events, 'a', 5);
    expect(numbersOf(await following)).toEqual([3, 4, 5]);
    expect(numbersOf(await past)).toEqual([2, 3]);
    expect(await events.monitor({ live: false }).toArray()).toEqual([]);
  });

  it('blocks no sender or handler when its consumer stalls', async () => {
    const { events } = setup();
    void events.monitor().forEach(never);
    const { seen } = collect(events, 'a');
    await events.sendEvent('a', { n: 1 });
    await events.sendEvent('a', { n: 2 });
    await events.close({ timeout: 600_000 });
    expect(seen).toEqual([1, 2]);
  });
});
