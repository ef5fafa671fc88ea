import { relay } from 'patchbus';
import { memory } from 'patchbus/memory';
import { describe, expect, it } from 'vitest';
import { SpyAdapter } from '../../../src/conformance/spy-adapter.js';
import { collect, dataOf, failure, openBus, range } from '../../support/bus.js';

const buses = (count) => Promise.all(range(count).map(() => openBus()));

describe('relay', () => {
  it('passes on a body that it cannot decode, with its metadata', async () => {
    const [a, b] = await buses(2);
    const received = await collect(b, 'x');
    await relay(a, b, ['x']);
    await a.publish('x', Uint8Array.of(0x7b), {
      contentType: 'application/json',
      id: 'i',
      key: 'k',
      headers: { h: 'v' },
    });
    await expect.poll(() => received).toHaveLength(1);
    const { body, contentType, id, key, headers } = received[0];
    expect([body, contentType, id, key, headers.h]).toEqual([Uint8Array.of(0x7b), 'application/json', 'i', 'k', 'v']);
  });

  it('leaves no group on the broker when another of the routes is refused', async () => {
    const [a, b] = await buses(2);
    const routes = [
      { channels: 'x', group: 'g' },
      { channels: 'y', exclusive: true },
    ];
    await expect(relay(a, b, routes)).rejects.toEqual(failure('INVALID_OPTION', /set "group" too/));
    await a.publish('x', 'before the group exists');
    const received = await collect(a, 'x', { group: 'g' });
    await a.publish('x', 'after');
    await expect.poll(() => dataOf(received)).toEqual(['after']);
  });

  it('rejects add() with CLOSED if it closes while the route opens', async () => {
    const [a, b] = await buses(2);
    const running = await relay(a, b, []);
    const adding = running.add(['x']).catch((error) => error);
    while (running.status().routes.length === 0) await undefined;
    await running.close();
    expect(await adding).toEqual(failure('CLOSED'));
    expect(a.status().subscriptions).toEqual([]);
  });

  it('filters, transforms and retains, with routes added and removed while running', async () => {
    const [a, b] = await buses(2);
    const running = await relay(a, b, []);
    const route = { channels: 'in/+', to: 'out/+', filter: '(n>=2)', retain: true };
    const added = await running.add([{ ...route, transform: ({ data }) => (data.n === 4 ? undefined : data.n * 10) }]);
    for (const n of [1, 3, 4]) await a.publish('in/x', { n });
    await expect
      .poll(() => running.status().routes)
      .toEqual([{ direction: 'relay', pattern: 'in/+', carried: 1, skipped: 2, failed: 0 }]);
    await added.close();
    await a.publish('in/x', { n: 5 });
    await running.flush();
    const received = await collect(b, 'out/x');
    await expect.poll(() => dataOf(received)).toEqual([30]);
    expect(running.status()).toEqual({ state: 'open', pending: 0, routes: [] });
  });

  it.each([2, 3, 5])('shows a message once on each of %i buses in a ring', async (count) => {
    const ring = await buses(count);
    const received = await Promise.all(ring.map((bus) => collect(bus, '#')));
    const links = await Promise.all(ring.map((bus, index) => relay(bus, ring[(index + 1) % count], ['#'])));
    await Promise.all(ring.map((bus, index) => bus.publish('x', index)));
    await expect.poll(() => links.map((running) => running.status().routes[0].skipped)).toEqual(ring.map(() => 1));
    await expect.poll(() => received.map((messages) => dataOf(messages).sort())).toEqual(ring.map(() => range(count)));
  });

  it('carries a new message that inherited the headers of a relayed one', async () => {
    const [a, b] = await buses(2);
    await Promise.all([relay(a, b, ['command']), relay(b, a, ['event'])]);
    await b.subscribe('command', ({ data, headers }) => b.publish('event', data, { headers }));
    await a.subscribe('event', ({ data, headers }) => data < 3 && a.publish('command', data + 1, { headers }));
    const commands = await collect(b, 'command');
    await a.publish('command', 1);
    await expect.poll(() => dataOf(commands)).toEqual([1, 2, 3]);
  });

  it("waits out an outage of the target, whatever the target's maxPending", async () => {
    const [broker, a] = [memory(), await openBus()];
    const spy = new SpyAdapter(broker);
    const b = await openBus(spy.adapter, { maxPending: 5, reconnect: { delay: 1 } });
    const [received, running] = [await collect(await openBus(broker), 'x'), await relay(a, b, ['x'])];
    spy.cut();
    await Promise.all(range(60).map((n) => a.publish('x', n)));
    await expect.poll(() => running.status().pending).toBe(60);
    spy.allowReconnect();
    await running.flush();
    await expect.poll(() => dataOf(received)).toEqual(range(60));
  });

  it('stops a message whose name grows at each pass', async () => {
    const [a] = await buses(1);
    const received = await collect(a, '#');
    const running = await relay(a, a, [{ channels: 'x/#', to: 'x/more/#' }]);
    await a.publish('x', 1);
    await expect.poll(() => running.status().routes[0].skipped).toBe(1);
    await expect.poll(() => received.map(({ channel }) => channel)).toEqual(['x', 'x/more']);
  });

  it('knows a broker by its given name when it is reached by two addresses', async () => {
    const [edge, cloud] = [memory({ url: 'memory://edge' }), memory({ url: 'memory://cloud' })];
    const [e1, c1] = [await openBus(edge), await openBus(cloud)];
    const [e2, c2] = [await openBus({ ...edge, url: 'memory://e' }), await openBus({ ...cloud, url: 'memory://c' })];
    const received = await collect(e1, 'x');
    await relay(e1, c1, ['x'], { sourceName: 'edge', targetName: 'cloud' });
    const back = await relay(c2, e2, ['x'], { sourceName: 'cloud', targetName: 'edge' });
    await e1.publish('x', 1);
    await expect.poll(() => back.status().routes[0].skipped).toBe(1);
    await expect.poll(() => received).toHaveLength(1);
  });

  it('dead-letters what the target cannot take, and goes on', async () => {
    const [a, b] = [await openBus(), await openBus(memory(), { maxMessageBytes: 5 })];
    const [dead, received] = [await collect(a, 'dead-letter/relay'), await collect(b, 'x')];
    await relay(a, b, [{ channels: 'x', group: 'relay' }]);
    for (const data of ['far too large', 'fits']) await a.publish('x', data);
    await expect.poll(() => [dataOf(dead), dataOf(received)]).toEqual([['far too large'], ['fits']]);
    expect(a.errors).toEqual([failure('TOO_LARGE')]);
  });

  it("closes with its target, and leaves the group's messages with the source", async () => {
    const [a, b] = await buses(2);
    const running = await relay(a, b, [{ channels: 'x', group: 'relay' }]);
    await b.close();
    await a.publish('x', 1);
    const kept = await collect(a, 'x', { group: 'relay' });
    await expect.poll(() => [dataOf(kept), running.status().state, a.errors]).toEqual([[1], 'closed', []]);
    await expect(relay(a, b, ['x'])).rejects.toEqual(failure('CLOSED'));
  });

  it("carries a responder's error back and a cancellation across, over two hops", async () => {
    const [a, b, c] = await buses(3);
    await Promise.all([relay(a, b, ['ask/+']), relay(b, c, ['ask/+'])]);
    const signals = [];
    await c.respond('ask/fail', () => Promise.reject(new Error('no')));
    await c.respond('ask/wait', ({ signal }) => signals.push(signal) && new Promise((done) => (signal.onabort = done)));
    await expect(a.request('ask/fail')).rejects.toEqual(failure('REMOTE', /no$/));
    const controller = new AbortController();
    const reply = a.request('ask/wait', null, { signal: controller.signal, timeout: 600_000 });
    await expect.poll(() => signals).toHaveLength(1);
    controller.abort(new Error('stop'));
    await expect(reply).rejects.toThrow('stop');
    await expect.poll(() => signals[0].aborted).toBe(true);
  });

  it('leaves a request to the responders on its own side when the target has none', async () => {
    const [a, b] = await buses(2);
    await relay(a, b, ['ask']);
    await a.respond('ask', () => 'near');
    expect((await a.request('ask')).data).toBe('near');
    expect(a.errors).toEqual([]);
  });
});
