import { Writable } from 'node:stream';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { ChannelTree } from '../../src/cli/inspector/channel-tree.js';
import { Monitor } from '../../src/cli/inspector/monitor.js';
import { Sampler } from '../../src/cli/inspector/sampler.js';
import { unique } from '../adapters/mqtt/fixture.js';
import { numbers, open } from './command.js';

describe('the channel tree', () => {
  it('takes rates over the time that has really passed', () => {
    const tree = new ChannelTree(0);
    for (const n of numbers(300)) tree.count(n % 3 ? 'a/x' : 'a/y');
    expect(tree.measure(2000).map(({ name, rate }) => [name, rate])).toEqual([
      ['a', 150],
      ['x', 100],
      ['y', 50],
    ]);
    expect(tree.measure(3000)[0].rate).toBe(100);
  });

  it('stays bounded under endless names, still counts them all, and makes room again', () => {
    const tree = new ChannelTree(0);
    for (const n of numbers(50_000)) tree.count(`users/${n % 500}/${n}`);
    tree.count('late');
    const rows = tree.measure(1000);
    expect(rows).toHaveLength(1000);
    expect([rows[0].total, rows[0].rate, tree.unlisted]).toEqual([50_000, 50_000, 1]);
    for (const second of numbers(60, 2)) tree.measure(1000 * second);
    tree.count('late');
    expect(tree.measure(62_000).filter(({ depth }) => depth === 0)).toMatchObject([
      { name: 'late' },
      { total: 50_000 },
    ]);
  });
});

describe('the sampler', () => {
  it('keeps a burst whole, and of a flood a few in order', () => {
    const sampler = new Sampler();
    const round = (count) => {
      for (const serial of numbers(count)) sampler.offer({ serial });
      const { items, skipped } = sampler.take();
      return { serials: items.map(({ serial }) => serial), skipped };
    };
    expect(round(100)).toEqual({ serials: numbers(100), skipped: 0 });
    const { serials, skipped } = round(5000);
    expect([serials.length, skipped]).toEqual([10, 4990]);
    expect(serials).toEqual(serials.toSorted((a, b) => a - b));
    expect(serials.at(-1)).toBeGreaterThan(100);
  });
});

describe('the monitor', () => {
  it('queues nothing for a page that has stopped reading', async () => {
    vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
    onTestFinished(() => vi.useRealTimers());
    const bus = await open(`memory://${unique()}`);
    const monitor = new Monitor(bus, '#', false);
    await monitor.start(new AbortController().signal);
    const stalled = new Writable({ highWaterMark: 1, write() {} });
    monitor.attach(stalled, '');
    const queued = stalled.writableLength;
    await Promise.all(numbers(200).map((n) => bus.publish('a', n)));
    await expect.poll(() => bus.status().counters.handled).toBe(200);
    vi.advanceTimersByTime(10_000);
    expect(stalled.writableLength).toBe(queued);
  });
});
