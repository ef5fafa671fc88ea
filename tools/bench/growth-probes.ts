/** Each probe runs in a process of its own, and reports one number. */
import { setImmediate as nextTick, setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'patchbus';
import { deferred, Matcher } from 'patchbus/adapter';

/** Runs `work` once to warm up, and returns the milliseconds of a second run. */
async function timed(work: (size: number) => Promise<void>, size: number): Promise<number> {
  await work(10_000);
  const start = performance.now();
  await work(size);
  return performance.now() - start;
}

const PROBES = {
  /** The matcher that the EventAdmin, the bridge and the adapters share, with no cache in front. */
  async matching(size: number): Promise<number> {
    const matcher = new Matcher<number>();
    for (let n = 0; n < size; n++) matcher.add(`devices/${n}/+`, n);
    const topics = Array.from({ length: 1000 }, (_, n) => `devices/${(n * size) / 1000}/reading`);
    return timed(async (count) => {
      for (let n = 0; n < count; n++) {
        if (matcher.match(topics[n % 1000] as string).length !== 1) throw new Error('A topic was not matched.');
      }
    }, 1_000_000);
  },

  messages: (size: number): Promise<number> =>
    timed(async (count) => {
      const bus = await connect('memory://');
      await bus.subscribe('a', ({ data }) => data);
      await Promise.all(Array.from({ length: count }, (_, seq) => bus.publish('a', { seq })));
      await bus.close();
      if (bus.status().counters.handled !== count) throw new Error('A message was not handled.');
    }, size),

  requests: (size: number): Promise<number> =>
    timed(async (count) => {
      const [bus, release] = [await connect('memory://'), deferred()];
      await bus.respond('a', ({ data }) => release.promise.then(() => data));
      const replies = Promise.all(Array.from({ length: count }, (_, seq) => bus.request('a', seq)));
      while (bus.status().counters.pendingPublishes > 0) await nextTick();
      release.resolve();
      if ((await replies).some(({ data }, seq) => data !== seq)) throw new Error('A reply is wrong.');
      await bus.close();
    }, size),

  /** Takes 1 ms for each of the first 3,000, then goes through the rest. Returns the peak resident megabytes. */
  async backlog(size: number, url: string): Promise<number> {
    const bus = await connect(url, { clientId: 'growth' });
    const stream = await bus.stream<{ seq: number }>('backlog', { group: 'slow' });
    let expected = 0;
    const slowly = stream.asyncMap(({ data: { seq } }) => (seq < 3000 ? sleep(1, seq) : Promise.resolve(seq)));
    await slowly.limit(size).forEach((seq) => {
      if (seq !== expected++) throw new Error('A message is out of order.');
    });
    await bus.close();
    return Math.round(process.resourceUsage().maxRSS / 1000);
  },
};

export type Probe = keyof typeof PROBES;

const [name, size, url]: [Probe, number, string] = JSON.parse(process.argv[2] as string);
process.send?.(await PROBES[name](size, url), () => process.exit());
