import { describe, expect, it } from 'vitest';
import { collect, dataOf, failure, openBus, range } from '../../support/bus.js';

/** A 'manual' stream of a group, which has passed three messages on. */
async function streamOfThree(consume, options = {}) {
  const bus = await openBus();
  const stream = await bus.stream('a', { group: 'g', ack: 'manual', ...options });
  const seen = [];
  const consumed = consume(
    stream.filter((message) => seen.push(message)),
    stream,
    bus,
  );
  for (const n of range(3)) await bus.publish('a', n);
  await expect.poll(() => seen).toHaveLength(3);
  const leftOver = async () => {
    await expect.poll(() => bus.status().subscriptions).toEqual([]);
    await bus.publish('a', 'end');
    const again = await collect(bus, 'a', { group: 'g' });
    await expect.poll(() => dataOf(again)).toContain('end');
    return dataOf(again).slice(0, -1);
  };
  return { bus, stream, consumed, leftOver };
}

const later = () => new Promise((resolve) => setTimeout(resolve, 5));
const hang = () => new Promise(() => {});
const ackAll = async (messages) => {
  await later();
  for (const message of [messages].flat()) message.ack();
};

describe("closing a 'manual' stream", () => {
  it.each(
    Object.entries({
      coalesce: (stream) => stream.coalesce(2).forEach(ackAll),
      buffer: (stream) => stream.buffer().forEach(ackAll),
      sorted: (stream) => stream.sorted(() => 0).forEach(ackAll),
      'two stages': (stream) => stream.coalesce(2).buffer().forEach(ackAll),
      'a loop over windows': async (stream) => {
        for await (const messages of stream.window({ time: 600_000 })) await ackAll(messages);
      },
    }),
  )('lets what %s holds be acknowledged', async (_name, consume) => {
    const { stream, consumed, leftOver } = await streamOfThree(consume);
    await stream.close();
    await consumed;
    expect(await leftOver()).toEqual([]);
  });

  it('does the same when its signal aborts', async () => {
    const controller = new AbortController();
    const { consumed, leftOver } = await streamOfThree((stream) => stream.coalesce(5).forEach(ackAll), {
      signal: controller.signal,
    });
    controller.abort(new Error('enough'));
    await expect(consumed).rejects.toThrow('enough');
    expect(await leftOver()).toEqual([]);
  });

  it("may be awaited by the window's own consumer", async () => {
    const { consumed, leftOver } = await streamOfThree((stream, source) =>
      stream.coalesce(3).forEach(async (messages) => {
        await source.close();
        await ackAll(messages);
      }),
    );
    await consumed;
    expect(await leftOver()).toEqual([]);
  });

  it('gives the group back what the consumer did not acknowledge, without waiting for it', async () => {
    const { stream, leftOver } = await streamOfThree((stream) =>
      stream.coalesce(5).forEach(([first]) => void first.ack()),
    );
    await stream.close();
    expect(await leftOver()).toEqual([1, 2]);
  });

  it('lets the last batch publish while the bus closes', async () => {
    const save = (bus) => (messages) => later().then(() => bus.publish('saved', messages.length));
    const { bus, consumed } = await streamOfThree((stream, _, bus) => stream.coalesce(5).forEach(save(bus)));
    await Promise.all([bus.close(), consumed]);
    expect(bus.status().counters.published).toBe(4);
  });

  it('reports a last batch that outlasts the timeout', async () => {
    const { bus } = await streamOfThree((stream) => stream.coalesce(5).forEach(hang));
    await bus.close({ timeout: 20 });
    expect(bus.errors).toEqual([failure('TIMEOUT', /3 message\(s\) unfinished/)]);
  });
});
