import { onAbort } from '../../../src/core/adapter/index.js';
import type { PartitionReader } from '../consumer/partition-reader.js';
import type { Settings } from '../options.js';
import type { Progress } from './progress.js';

/**
 * Lets the handlers of a member that the group has dropped finish, before `giveUp` makes the core abort them. While no
 * other member has taken over, it waits for all and commits them. Otherwise it waits only for the oldest, which is
 * enough for the group to advance.
 *
 * @param signal Ends the wait without a call of `giveUp`.
 */
export async function finishAfterEviction(
  reader: PartitionReader,
  progress: Progress,
  { handoverTimeout, sessionTimeout }: Settings,
  signal: AbortSignal,
  giveUp: () => void,
): Promise<void> {
  // With manual acknowledgements, the application may be waiting for messages that will not come.
  const timeout = reader.spec.manual ? Math.min(sessionTimeout, handoverTimeout) : handoverTimeout;
  const waitForOldest = (then: (settled: boolean) => void): void => {
    const finish = (settled: boolean): void => {
      clearTimeout(timer);
      removeListener();
      reader.onOldestSettled(undefined);
      if (!signal.aborted) then(settled);
    };
    const timer = setTimeout(finish, timeout, false);
    const removeListener = onAbort(signal, () => finish(false));
    reader.onOldestSettled(() => finish(true));
  };

  while (!signal.aborted) {
    const wasBusy = reader.busy;
    const alone = await progress.commitAsFormerMember();
    if (signal.aborted) return;
    // Called from within the acknowledgement, so that the core starts no further handler.
    if (reader.busy && !alone) return waitForOldest(giveUp);
    const goOn = reader.busy ? await new Promise<boolean>(waitForOldest) : wasBusy && alone;
    if (!goOn) return giveUp();
  }
}
