import { sleep } from '../../../src/core/async/waiting.js';

/** Ends a wait on something that keeps changing but never finishes, such as a server that logs the same error for ever. */
const TIME_LIMIT = 600_000;

/**
 * Resolves to true once `holds`, and to false once `progress` has returned the same value for `patience` ms.
 * Unlike a deadline, this does not give up on work that is only slow because the machine is busy.
 */
export async function whileProgressing(
  holds: () => unknown,
  progress: () => unknown,
  patience: number,
): Promise<boolean> {
  const start = performance.now();
  let [latest, changedAt] = [progress(), start];
  while (!(await holds())) {
    const [value, now] = [progress(), performance.now()];
    if (value !== latest) [latest, changedAt] = [value, now];
    if (now - changedAt > patience || now - start > TIME_LIMIT) return false;
    await sleep(25);
  }
  return true;
}
