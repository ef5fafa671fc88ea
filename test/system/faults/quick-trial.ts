import { afterAll, expect, it } from 'vitest';
import { RIGS } from './rigs.js';
import { FAULT_KINDS, runTrial } from './trial.js';

/** Declares the short run of the fault suite. Each adapter has a file of its own, so that two can run at once. */
export async function quickTrial(adapter) {
  const rig = await RIGS[adapter]();
  afterAll(() => rig?.dispose());
  it.skipIf(!rig)(
    `${adapter} loses no confirmed message and hangs no publish, whatever the fault`,
    async () => {
      const result = await runTrial(rig, { messages: 3000, rounds: 1, seed: 1, burst: 2000 });
      expect(result).toMatchObject({ lost: 0, stderr: '' });
      expect(Object.keys(result.recovery).sort()).toEqual(FAULT_KINDS.toSorted());
      expect(result.deadLettered).toBeGreaterThan(0);
    },
    400_000,
  );
}
