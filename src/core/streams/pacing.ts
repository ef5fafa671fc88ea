import { sleep } from '../async/waiting.js';
import { type Clock, systemClock } from './clock.js';
import { andThen, markHandled, type Outcome } from './outcome.js';

const CHECK_EVERY = 16;
const MAX_BUSY_MS = 10;
/** With a custom clock, values are counted instead of time, so that tests do not depend on the machine's load. */
const MAX_BUSY_VALUES = 65_536;

/**
 * Wraps `emit` so that a source which never waits for I/O does not starve timers. It sets a zero-delay timer, and makes
 * the source wait for that timer only if it has not fired in time.
 */
export function paced<T>(emit: (value: T) => Outcome, clock: Clock): (value: T) => Outcome {
  const real = clock === systemClock;
  let count = 0;
  let overdueAt = 0;
  let timer: Promise<void> | undefined;
  return (value) => {
    const outcome = emit(value);
    if (++count % CHECK_EVERY) return outcome;
    const progress = real ? clock.now() : count;
    if (!timer) {
      overdueAt = progress + (real ? MAX_BUSY_MS : MAX_BUSY_VALUES);
      timer = sleep(0).then(() => {
        timer = undefined;
      });
    }
    return progress < overdueAt ? outcome : markHandled(andThen(outcome, () => timer) as Promise<void>);
  };
}
