import { afterAll, expect, it } from 'vitest';
import { FAULT_KINDS, runFaults } from './fault-run.js';
import { TARGETS } from './targets.js';

/** Declares the short run of the fault suite. Each adapter has a file of its own, so that two can run at once. */
export async function declareShortRun(adapter) {
  const target = await TARGETS[adapter]();
  afterAll(() => target?.dispose());
  it.skipIf(!target)(
    `${adapter} loses no confirmed message, keeps their order and hangs no publish, whatever the fault`,
    async () => {
      const result = await runFaults(target, { messages: 3000, rounds: 1, seed: 1, burst: 2000 });
      expect(result).toMatchObject({ lost: 0, order: { reordered: [] }, stderr: '' });
      // The order check must have seen everything that arrived, except the 1 in 500 that is dead-lettered.
      expect(result.order.checked).toBeGreaterThan(0.99 * (result.confirmed - result.lostByBroker));
      expect(Object.keys(result.recovery).sort()).toEqual(FAULT_KINDS.toSorted());
      expect(result.deadLettered).toBeGreaterThan(0);
    },
    400_000,
  );
}
