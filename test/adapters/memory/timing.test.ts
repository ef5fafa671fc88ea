import { setImmediate as tick } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { collect, openBus } from '../../support/bus.js';

describe('the memory broker', () => {
  it('lets timers run while a loop publishes', async () => {
    const bus = await openBus();
    let ticked = false;
    setTimeout(() => (ticked = true));
    while (!ticked) await bus.publish('a', 1);
    expect(bus.status().counters.published).toBeGreaterThan(0);
  });

  it('delivers a few messages within their tick, however many came in earlier ticks', async () => {
    const bus = await openBus();
    const received = await collect(bus, 'a');
    let late = 0;
    for (let n = 1; n <= 2000; n++) {
      let ticked = false;
      const next = tick().then(() => (ticked = true));
      await bus.publish('a', n);
      if (ticked || received.length !== n) late++;
      await next;
    }
    expect(late).toBe(0);
  });
});
