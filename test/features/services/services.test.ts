import { EventEmitter } from 'node:events';
import { inspect } from 'node:util';
import { currentCall, expose, remote } from 'patchbus/services';
import { describe, expect, it } from 'vitest';
import { failure, openBus, range } from '../../support/bus.js';
import { run, startScript } from '../../support/processes.js';

async function setUp(service, options) {
  const bus = await openBus();
  const exposed = await expose(bus, 'svc', service, options);
  return { bus, exposed, proxy: remote(bus, 'svc') };
}

async function all(values) {
  const gathered = [];
  for await (const value of values) gathered.push(value);
  return gathered;
}

const unknownMethod = expect.objectContaining({ code: 'REMOTE', cause: failure('UNSUPPORTED', /no method/) });

describe('calls', () => {
  it('return every kind of value as it was', async () => {
    const values = [0, '', '21', false, null, undefined, [], { a: [1] }, new Uint8Array([1, 2])];
    const { proxy } = await setUp({ pick: (index) => values[index] });
    expect(await Promise.all(values.map((_, index) => proxy.pick(index)))).toEqual(values);
  });

  it('keep `this`, and let a trailing undefined take its default', async () => {
    class Counter {
      #total = 0;
      add(step = 5) {
        this.#total += step;
        return this.#total;
      }
    }
    const { proxy } = await setUp(new Counter());
    expect([await proxy.add(1), await proxy.add(undefined)]).toEqual([1, 6]);
  });

  it('are plain requests in both directions', async () => {
    const { bus } = await setUp({ add: (a = 0, b = 0) => a + b });
    expect([(await bus.request('svc/add', [1, 2])).data, (await bus.request('svc/add')).data]).toEqual([3, 0]);
    await expect(bus.request('svc/add', { a: 1 })).rejects.toEqual(failure('REMOTE', /JSON array/));
    await bus.respond('plain/join', ({ data }) => data.join('-'), { broadcast: true });
    expect(await remote(bus, 'plain').join('a', 'b')).toBe('a-b');
    expect(bus.status().counters.pendingRequests).toBe(0);
  });

  it('fail for a missing service, for arguments that JSON would garble, and for silence', async () => {
    const { bus, proxy } = await setUp({ echo: (value) => value, hang: () => new Promise(() => {}) });
    await expect(remote(bus, 'nobody').echo()).rejects.toEqual(failure('NO_RESPONDER'));
    await expect(proxy.echo(new Map())).rejects.toEqual(failure('ENCODE'));
    await expect(remote(bus, 'svc', { timeout: 20 }).hang()).rejects.toEqual(failure('TIMEOUT', /svc\/hang/));
    await expect(all(remote(bus, 'svc', { timeout: 20 }).hang())).rejects.toEqual(failure('TIMEOUT'));
  });

  it('start without being awaited, and then report a failure', async () => {
    const { bus, proxy } = await setUp({ fail: () => Promise.reject(new Error('no luck')) });
    proxy.fail();
    await expect.poll(() => bus.errors).toEqual([failure('REMOTE', /nobody awaited.*no luck/)]);
    await proxy.fail().catch(() => {});
    expect(bus.errors).toHaveLength(1);
  });

  it('show a method its own request, and a local call none', async () => {
    const service = {
      async tenant() {
        const { tenant } = currentCall()?.headers ?? {};
        await null;
        return [tenant ?? null, currentCall() === undefined];
      },
    };
    const { bus } = await setUp(service);
    const answers = ['a', 'b'].map((tenant) => remote(bus, 'svc', { headers: { tenant } }).tenant());
    expect(await Promise.all([...answers, service.tenant()])).toEqual([
      ['a', true],
      ['b', true],
      [null, true],
    ]);
  });

  it('end when the service is closed', async () => {
    const { exposed, proxy } = await setUp({ one: () => 1 });
    await exposed.close();
    await expect(proxy.one()).rejects.toEqual(failure('NO_RESPONDER'));
  });
});

describe('streams', () => {
  const service = {
    async *count(to, thenFail) {
      yield* range(to);
      if (thenFail) throw new Error('dried up');
    },
    later: async (to) => service.count(to),
  };

  it.each([0, 1, 100])('carry %i values, whether or not the call is awaited first', async (count) => {
    const { proxy } = await setUp(service);
    const results = [proxy.count(count), await proxy.count(count), proxy.later(count)];
    for (const values of results) expect(await all(values)).toEqual(range(count));
  });

  it('deliver the values that came before a failure', async () => {
    const { proxy } = await setUp(service);
    const values = [];
    const reading = (async () => {
      for await (const value of proxy.count(2, true)) values.push(value);
    })();
    await expect(reading).rejects.toEqual(failure('REMOTE', /dried up/));
    expect(values).toEqual([0, 1]);
  });

  it('are paced by the reader, and stop when it leaves', async () => {
    const state = { made: 0 };
    const { proxy } = await setUp({
      async *endless() {
        state.signal = currentCall().signal;
        try {
          for (;;) yield state.made++;
        } finally {
          state.ended = true;
        }
      },
    });
    for await (const value of proxy.endless()) if (value === 100) break;
    await expect.poll(() => state.ended && state.signal.aborted).toBe(true);
    expect(state.made).toBeLessThan(140);
  });
});

describe('what can be called', () => {
  class Shop extends EventEmitter {
    field = 1;
    arrow = () => 'arrow';
    get computed() {
      throw new Error('a getter was read');
    }
    buy() {
      return 'bought';
    }
    _internal() {}
    toString() {
      return 'shop';
    }
  }
  const NEVER = ['constructor', '__proto__', 'toString', 'valueOf', 'hasOwnProperty', '__defineGetter__'];

  it("is the service's own methods", async () => {
    const { bus, proxy } = await setUp(new Shop());
    expect([await proxy.buy(), await proxy.arrow()]).toEqual(['bought', 'arrow']);
    for (const name of [...NEVER, 'emit', 'removeAllListeners', '_internal', 'field', 'computed', 'missing']) {
      await expect(bus.request(`svc/${name}`, []), name).rejects.toEqual(unknownMethod);
    }
  });

  it('is only those listed, which may be inherited', async () => {
    const { proxy } = await setUp(new Shop(), { methods: ['listenerCount'] });
    expect(await proxy.listenerCount('x')).toBe(0);
    await expect(proxy.buy()).rejects.toEqual(unknownMethod);
  });

  it.each([...NEVER, 'then', 'missing', 'field', 'a/b'])('cannot be made to include %s', async (name) => {
    await expect(setUp(new Shop(), { methods: [name] })).rejects.toEqual(failure('INVALID_OPTION', name));
  });

  it("leaves alone an event under the service's name", async () => {
    const { bus } = await setUp(new Shop());
    await bus.publish('svc/opened', { at: 9 });
    await bus.close();
    expect([bus.status().counters.received, bus.errors]).toEqual([1, []]);
  });
});

it('does not take the proxy for a promise, nor call anything when it is printed', async () => {
  const bus = await openBus();
  const sent = [];
  bus.use({ outgoing: (message) => void sent.push(message) });
  const proxy = remote(bus, 'svc');
  expect((await (async () => proxy)()) === proxy).toBe(true);
  expect([JSON.stringify(proxy), `${proxy}`, inspect(proxy), sent]).toEqual(['{}', '[object Object]', '{}', []]);
});

it('refuses bad arguments at once', async () => {
  const bus = await openBus();
  expect(() => remote(bus, 'a/*')).toThrow(failure('INVALID_CHANNEL'));
  expect(() => remote(bus, 'a', { timeuot: 1 })).toThrow(failure('INVALID_OPTION', /"timeout"/));
  expect(() => remote(bus, 'a')['other/method']()).toThrow(failure('INVALID_OPTION', /one level/));
  expect(() => remote({}, 'a')).toThrow(failure('INVALID_OPTION', /Expected a bus/));
  await expect(expose(bus, 'a/+', { f() {} })).rejects.toEqual(failure('INVALID_CHANNEL'));
  await expect(expose(bus, 'a', {})).rejects.toEqual(failure('INVALID_OPTION', /no method/));
  await expect(expose(bus, 'a', class {})).rejects.toEqual(failure('INVALID_OPTION', /an object/));
});

it('types the proxy after the service', async () => {
  expect(await run('node_modules/.bin/tsc', ['-p', 'test/features/services/fixtures'])).toBe('');
});

it('runs the example', async () => {
  const example = startScript('examples/services.ts');
  expect([await example.exited, example.stderr, example.stdout]).toEqual([
    0,
    '',
    '1 + 2 = 3\nA square: 1\nA square: 4\nA square: 9\nREMOTE: RangeError: cannot divide by zero\n',
  ]);
});
