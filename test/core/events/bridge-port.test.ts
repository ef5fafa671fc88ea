import * as patchbus from 'patchbus';
import { describe, expect, it } from 'vitest';
import { deferred } from '../../../src/core/async/waiting.js';
import { bridgePort } from '../../../src/core/events/bridge-port.js';
import { blocked, codesOf, collect, failure, never, post, setup, tick } from './setup.js';

function bridged() {
  const context = setup();
  return { ...context, port: bridgePort(context.events) };
}

it('is hidden from users, and exists only for an EventAdmin', () => {
  const { events } = setup();
  expect(Object.keys(patchbus).filter((name) => /port$|dispatcher/i.test(name))).toEqual([]);
  expect([Reflect.ownKeys(events), Reflect.ownKeys(collect(events, 'a').registration)]).toEqual([[], []]);
  expect(bridgePort({ postEvent() {} })).toBeUndefined();
});

describe('a remote event', () => {
  it('keeps its origin whatever properties and interceptors say, and handlers can select by it', async () => {
    const { events, port } = bridged();
    const origins = [];
    events.subscribe('a', ({ origin }) => origins.push(origin));
    const [local, remote] = ['local', 'remote'].map((origin) => collect(events, 'a', { origin, filter: '(n=*)' }));
    events.intercept({ post: ({ properties }, next) => next({ properties }) });
    events.postEvent('a', { n: 1, origin: 'node-2' });
    expect(await port.deliver('a', { n: 2, origin: undefined }, 'node-2')).toEqual([]);
    expect([origins, local.seen, remote.seen]).toEqual([[undefined, 'node-2'], [1], [2]]);
  });

  it('waits in the queue of a busy ordered handler', async () => {
    const { events, port } = bridged();
    const { seen, open } = blocked(events, 'a');
    post(events, 'a', 1);
    await tick();
    const delivering = port.deliver('a', { n: 2 }, 'node-2');
    await tick();
    expect(seen).toEqual([1]);
    open();
    await delivering;
    expect(seen).toEqual([1, 2]);
  });

  it('returns a failure for every handler that did not complete it', async () => {
    const { events, port } = bridged();
    collect(events, 'a');
    events.subscribe('a', () => JSON.parse('{'));
    events.subscribe('a', never, { timeout: 5 });
    collect(events, 'a', { filter: () => JSON.parse('{') });
    collect(events, ['a', 'b'], { maxPending: 1, overflow: 'discard-newest' });
    const leaving = collect(events, 'a');
    post(events, 'b', 1);
    const delivering = port.deliver('a', {}, 'node-2');
    leaving.registration.close();
    expect(codesOf(await delivering).sort()).toEqual(['CLOSED', 'OVERFLOW', 'REJECTED', 'REJECTED', 'TIMEOUT']);
  });

  it("waits for a stream's consumer and returns its failure, but not for a monitor", async () => {
    const { events, port } = bridged();
    void events.monitor().forEach(never);
    const first = events.stream('a').first();
    expect(await port.deliver('a', {}, 'node-2')).toEqual([]);
    expect(await first).toMatchObject({ origin: 'node-2' });

    const consuming = events.stream('a').forEach(async () => (await tick()) ?? JSON.parse('{'));
    const [failures] = await Promise.all([port.deliver('a', {}, 'node-2'), expect(consuming).rejects.toThrow()]);
    expect(codesOf(failures)).toEqual(['REJECTED']);
  });

  it('fails if close() gives up on its handler, and is refused from then on', async () => {
    const { events, port } = bridged();
    blocked(events, 'a');
    const delivering = port.deliver('a', {}, 'node-2');
    const closing = events.close({ timeout: 5 });
    expect(() => port.deliver('a', {}, 'node-2')).toThrow(failure('CLOSED'));
    expect(codesOf(await delivering)).toEqual(['CLOSED']);
    await closing;
  });

  it('is refused without an origin or with a wildcard for a topic', async () => {
    const { port } = bridged();
    expect(() => port.deliver('a', {}, undefined)).toThrow(failure('INVALID_OPTION'));
    expect(() => port.deliver('a/#', {}, 'node-2')).toThrow(failure('INVALID_CHANNEL'));
  });
});

describe('a local subscription', () => {
  it('gets local events only, among them those that a handler posts in answer to a remote one', async () => {
    const { events, port } = bridged();
    const topics = [];
    const { drained } = port.subscribeLocal('#', ({ topic }) => topics.push(topic));
    events.subscribe('question', ({ properties }) => events.postEvent('answer', properties));
    await port.deliver('question', {}, 'node-2');
    await drained();
    expect(topics).toEqual(['answer']);
  });

  it('starts events in order, sent ones too, has its own bound, and says when it has drained', async () => {
    const { events, port } = bridged();
    const confirmed = deferred();
    const [started, dropped] = [[], []];
    const { drained } = port.subscribeLocal('a', ({ properties }) => started.push(properties.n) && confirmed.promise, {
      ordered: false,
      concurrency: 2,
      maxPending: 2,
      overflow: 'discard-newest',
      onDrop: ({ properties }, error) => dropped.push([properties.n, error.code]),
    });
    post(events, 'a', 1, 2);
    await tick();
    post(events, 'a', 3);
    const waiting = [events.sendEvent('a', { n: 4 }), drained()];
    post(events, 'a', 5);
    expect(await Promise.race([...waiting, tick().then(() => 'still waiting')])).toBe('still waiting');
    expect(started).toEqual([1, 2]);
    confirmed.resolve();
    await Promise.all(waiting);
    expect([started, dropped]).toEqual([[1, 2, 3, 4], [[5, 'OVERFLOW']]]);
  });

  it('is told when closing begins, and still gets what was posted', async () => {
    const { events, port } = bridged();
    const log = [];
    port.subscribeLocal('a', () => log.push('forwarded'));
    port.onClosing(() => log.push('closing'));
    port.onClosing(() => log.push('removed'))();
    post(events, 'a', 1);
    await events.close();
    expect(log).toEqual(['closing', 'forwarded']);
  });
});
