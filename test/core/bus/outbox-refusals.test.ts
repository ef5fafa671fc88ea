import fc from 'fast-check';
import { connect, MessagingError } from 'patchbus';
import { memory } from 'patchbus/memory';
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { failure, range } from '../../support/bus.js';

beforeEach(() => {
  vi.useFakeTimers({ toFake: ['Date', 'performance', 'setTimeout', 'clearTimeout'] });
  // The back-off's jitter, so that every run has the same timing.
  vi.spyOn(Math, 'random').mockReturnValue(0.5);
});
afterEach(() => void vi.useRealTimers().restoreAllMocks());
const advance = (ms) => vi.advanceTimersByTimeAsync(ms);

const stored = (channel, numbers, fields = {}) =>
  numbers.map((n) => ({ channel, body: new TextEncoder().encode(`${n}`), headers: {}, ...fields }));

/** A user's store, with only the required methods and positions that do not sort. */
function table(messages) {
  const rows = [...messages];
  const store = {
    entriesRead: 0,
    aside: [],
    left: () => rows.filter(Boolean).length,
    append: async (more) => void rows.push(...more),
    async read(limit, after) {
      const entries = [];
      for (let n = after ? Number(after.slice(3)) + 1 : 0; n < rows.length && entries.length < limit; n++) {
        if (rows[n]) entries.push({ position: `row${n}`, message: rows[n] });
      }
      store.entriesRead += entries.length;
      return entries;
    },
    async remove(positions) {
      for (const position of positions) rows[Number(position.slice(3))] = undefined;
    },
    async setAside(position) {
      store.aside.push(Number(new TextDecoder().decode(rows[Number(position.slice(3))].body)));
      await store.remove([position]);
    },
  };
  return store;
}

/** A bus on a broker that answers 1 ms after a send, with the code that `broker.refuse(channel, n)` returns. */
async function start(outbox, refuse, { sendWindow = 100, capabilities = {} } = {}) {
  const broker = {
    refuse,
    taken: [],
    sends: 0,
    on: (name) => broker.taken.flatMap(([c, n]) => (c === name ? [n] : [])),
  };
  const real = memory();
  const adapter = {
    ...real,
    async connect(context) {
      const connection = await real.connect(context);
      let dead = false;
      return {
        capabilities: { ...connection.capabilities, ...capabilities },
        sendWindow,
        close: () => connection.close(),
        async send({ channel, body }) {
          const n = Number(new TextDecoder().decode(body));
          const code = dead ? 'CONNECTION' : broker.refuse(channel, n);
          dead = code === 'CONNECTION';
          broker.sends++;
          if (!code) broker.taken.push([channel, n]);
          await new Promise((done) => code === 'silence' || setTimeout(done, 1));
          if (code) throw new MessagingError(code, 'No.');
        },
      };
    },
  };
  const [errors, warnings] = [[], []];
  const bus = await connect(adapter, { outbox, logger: { warn: (text) => warnings.push(text), error() {} } });
  bus.on('error', (error) => error.code === 'CONNECTION' || errors.push(error));
  return { bus, broker, errors, warnings };
}

const never = () => undefined;

describe('an outbox whose broker refuses', () => {
  it.each([
    ['AUTH', 500],
    ['REJECTED', 9000],
    ['OVERFLOW', 60_000],
    ['CONNECTION', 20_000],
  ])('keeps everything through %s for %i ms, and then sends it in order', async (code, ms) => {
    const outbox = table(stored('a', range(3000)));
    const { broker, errors } = await start(outbox, () => code);
    await advance(ms);
    expect([outbox.left(), errors.length < 5, broker.sends < 100]).toEqual([3000, true, true]);
    if (code !== 'CONNECTION') expect(errors[0]).toEqual(failure(code, /keeps the messages for "a"/));
    broker.refuse = never;
    await advance(70_000);
    const taken = broker.on('a');
    // A message that waits in the send queue when the disconnections end goes ahead of the oldest.
    if (code === 'CONNECTION') taken.sort((a, b) => a - b);
    expect([taken, outbox.aside, outbox.left()]).toEqual([range(3000), [], 0]);
  });

  it('sends other channels past a long forbidden one, and reads one entry for each retry', async () => {
    const outbox = table([...stored('no', range(5000)), ...stored('yes', range(10))]);
    const { bus, broker } = await start(outbox, (channel) => channel === 'no' && 'AUTH');
    await advance(20);
    expect(broker.on('yes')).toEqual(range(10));
    await advance(60_000);
    expect(outbox.entriesRead).toBeLessThan(5050);
    await bus.publish('no', 5000);
    broker.refuse = never;
    await advance(6000);
    await bus.publish('no', 5001);
    await advance(10);
    expect(broker.on('no')).toEqual(range(5002));
  });

  it('copes with more forbidden channels than its window, and catches up with them in few reads', async () => {
    const channels = range(1200).map((n) => `no/${n}`);
    const outbox = table(range(3).flatMap((n) => [...channels, 'yes'].flatMap((channel) => stored(channel, [n]))));
    const { broker, errors } = await start(outbox, (channel) => channel !== 'yes' && 'AUTH');
    await advance(300);
    expect([broker.on('yes'), errors.length < 20]).toEqual([range(3), true]);
    broker.refuse = never;
    await advance(6000);
    expect([outbox.left(), broker.taken.length, outbox.entriesRead < 30_000]).toEqual([0, 3603, true]);
    for (const channel of ['no/0', 'no/700', 'no/1199']) expect(broker.on(channel)).toEqual(range(3));
  });

  it('sends nothing behind a refused message that the broker does not have yet', async () => {
    const outbox = table(stored('a', range(50)));
    const once = new Set([10]);
    const { broker } = await start(outbox, (_, n) => once.delete(n) && 'AUTH', { sendWindow: 1 });
    await advance(1000);
    expect(broker.on('a')).toEqual(range(50));
  });

  it('says so when messages in flight overtake a refused one, and sends each once', async () => {
    const outbox = table(stored('a', range(50)));
    const once = new Set([10]);
    const { broker, warnings } = await start(outbox, (_, n) => once.delete(n) && 'AUTH', { sendWindow: 3 });
    await advance(1000);
    expect(broker.on('a')).toEqual([...range(10), 11, 12, 10, ...range(50).slice(13)]);
    expect(warnings).toContainEqual(expect.stringMatching(/ahead of an older one/));
  });

  it.each([[[0]], [[5]], [[0, 1, 2]], [range(30).map((n) => 7 * n)]])(
    'sets aside the messages %j, which it always rejects while it takes later ones',
    async (bad) => {
      const outbox = table(stored('a', range(400)));
      const { broker } = await start(outbox, (_, n) => bad.includes(n) && 'REJECTED');
      await advance(20_000);
      expect([broker.on('a'), outbox.aside]).toEqual([range(400).filter((n) => !bad.includes(n)), bad]);
    },
  );

  it.each([3, 70, 1000, 5000])('sets nothing aside for a full queue that frees a place every %i ms', async (ms) => {
    let seed = ms;
    Math.random.mockImplementation(() => {
      seed = (seed * 48_271) % 2_147_483_647;
      return seed / 2_147_483_647;
    });
    const outbox = table(stored('a', range(1500)));
    const begun = Date.now();
    let taken = 0;
    const hasRoom = () => taken < 10 + (Date.now() - begun) / ms && ++taken;
    const { broker } = await start(outbox, () => !hasRoom() && 'REJECTED');
    await advance(200_000);
    expect([outbox.aside, broker.taken.length > 30]).toEqual([[], true]);
  });

  it('sends other channels past one whose first message gets no answer', async () => {
    const outbox = table([...stored('silent', range(2)), ...stored('yes', range(3))]);
    const { broker } = await start(outbox, (channel) => channel === 'silent' && 'silence');
    await advance(300);
    expect(broker.on('yes')).toEqual(range(3));
  });

  it('keeps a rejected message until later ones show that it is at fault', async () => {
    const outbox = table(stored('a', [0]));
    const { bus, broker } = await start(outbox, (_, n) => n === 0 && 'REJECTED');
    await advance(60_000);
    expect([outbox.left(), outbox.aside]).toEqual([1, []]);
    for (const n of range(5)) await bus.publish('a', n + 1);
    await advance(6000);
    expect([broker.on('a'), outbox.aside]).toEqual([[1, 2, 3, 4, 5], [0]]);
  });

  it('keeps a channel that it refuses by disconnecting, but sets aside a lone message', async () => {
    const outbox = table([...stored('no', range(5)), ...stored('lone', [9])]);
    const { bus, broker } = await start(outbox, (channel) => channel !== 'yes' && 'CONNECTION');
    for (const n of range(20)) {
      await bus.publish('yes', n);
      await advance(10_000);
    }
    await advance(30_000);
    expect([[...new Set(broker.on('yes'))], outbox.aside, outbox.left()]).toEqual([range(20), [9], 5]);
  });

  it.each(['TOO_LARGE', 'INVALID_CHANNEL', 'UNSUPPORTED', 'INVALID_OPTION'])(
    'sets aside at once for %s',
    async (code) => {
      const outbox = table(stored('a', range(5)));
      const { broker, errors } = await start(outbox, (_, n) => n === 2 && code);
      await advance(10);
      expect([broker.on('a'), outbox.aside, errors]).toEqual([
        [0, 1, 3, 4],
        [2],
        [failure(code, /set aside.*Requeue/)],
      ]);
    },
  );

  it('tries again when the store fails to set a message aside', async () => {
    const outbox = table(stored('a', range(3)));
    vi.spyOn(outbox, 'setAside').mockRejectedValueOnce(new Error('down'));
    const { broker, errors } = await start(outbox, (_, n) => n === 0 && 'TOO_LARGE');
    await advance(1000);
    expect([broker.on('a'), outbox.aside, errors[0]]).toEqual([[1, 2], [0], failure('REJECTED', /Could not set/)]);
  });

  it('releases a channel whose messages were deleted from the store', async () => {
    const outbox = table(stored('a', range(3)));
    const { bus, broker } = await start(outbox, () => 'AUTH');
    await advance(100);
    await outbox.remove(['row0', 'row1', 'row2']);
    await advance(1000);
    broker.refuse = never;
    await bus.publish('a', 3);
    await advance(2);
    expect(broker.on('a')).toEqual([3]);
  });

  it('closes without waiting for refused channels, but sends one whose refusal has ended', async () => {
    const outbox = table([...stored('a', range(50)), ...range(500).flatMap((n) => stored(`no/${n}`, [n]))]);
    const { bus, broker } = await start(outbox, () => 'AUTH');
    await advance(5000);
    broker.refuse = (channel) => channel !== 'a' && 'AUTH';
    void bus.close({ timeout: 600_000 });
    await advance(500);
    expect([bus.status().state, broker.on('a'), outbox.left()]).toEqual(['closed', range(50), 500]);
  });

  it('sends each message once, whatever is refused when, and in order if one is in flight at a time', async () => {
    const channel = fc.constantFrom('a', 'b', 'c', 'd');
    const property = fc.asyncProperty(
      fc.array(channel, { maxLength: 80, size: 'max' }),
      fc.array(fc.tuple(fc.uniqueArray(channel), fc.array(channel), fc.nat(150))),
      fc.constantFrom(1, 5),
      async (first, steps, sendWindow) => {
        const all = [...first];
        const outbox = table(first.flatMap((name, n) => stored(name, [n])));
        const { bus, broker } = await start(outbox, never, { sendWindow });
        for (const [forbidden, more, ms] of steps) {
          broker.refuse = (name) => forbidden.includes(name) && 'OVERFLOW';
          for (const name of more) await bus.publish(name, all.push(name) - 1);
          await advance(ms);
        }
        broker.refuse = never;
        await advance(6000);
        await bus.close();
        for (const name of 'abcd') {
          const taken = sendWindow === 1 ? broker.on(name) : broker.on(name).sort((a, b) => a - b);
          expect(taken).toEqual(range(all.length).filter((n) => all[n] === name));
        }
        expect(outbox.left()).toBe(0);
      },
    );
    await fc.assert(property, { seed: 20261224, numRuns: 40 });
  });
});

describe('an outbox counts and reports', () => {
  it('messages that expire, on a refused channel too', async () => {
    const outbox = table([...stored('a', range(100), { expiresAt: Date.now() + 500 }), ...stored('a', [100])]);
    const { bus, broker, errors } = await start(outbox, () => 'AUTH');
    await advance(2000);
    expect([bus.status().counters.dropped, outbox.left(), broker.taken]).toEqual([100, 1, []]);
    expect(errors).toEqual([failure('AUTH'), failure('TIMEOUT', /expired.*"ttl"/)]);
  });

  it('messages that it sends again without having had an answer', async () => {
    const once = new Set([1]);
    const { bus, warnings } = await start(table([]), (_, n) => once.delete(n) && 'TIMEOUT', { sendWindow: 1 });
    await Promise.all(range(5).map((n) => bus.publish('a', n)));
    await advance(1000);
    expect(bus.status().counters.replayed).toBe(1);
    expect(warnings).toEqual([expect.stringMatching(/keeps the messages/), expect.stringMatching(/"dedupe"/)]);
  });

  it('messages that the next bus will send again', async () => {
    const outbox = table(stored('a', range(4)));
    outbox.remove = () => Promise.reject(new Error('down'));
    const { bus, errors, warnings } = await start(outbox, (_, n) => n > 1 && 'silence');
    await advance(10);
    void bus.close({ timeout: 2000 });
    await advance(2100);
    const { replayed } = bus.status().counters;
    expect([replayed, warnings]).toEqual([
      4,
      [
        expect.stringMatching(/earlier bus/),
        expect.stringMatching(/confirmed 2 /),
        expect.stringMatching(/not remove/),
      ],
    ]);
    expect(errors).toContainEqual(failure('REJECTED', /will send 2 again/));
  });

  it("metadata of the user's that the broker cannot carry", async () => {
    const own = [{ headers: { h: '1' } }, { key: 'k' }, { id: 'mine' }, { contentType: 'x/y' }];
    const usual = { id: `${'0'.repeat(20)}-7`, contentType: 'application/json' };
    const outbox = table([...own, usual].flatMap((fields, n) => stored('a', [n], fields)));
    const { bus, warnings } = await start(outbox, never, { capabilities: { headers: false } });
    await advance(10);
    expect(bus.status().counters.altered).toBe(4);
    expect(warnings.filter((text) => /without its headers.*in the payload/.test(text))).toHaveLength(1);
  });
});
