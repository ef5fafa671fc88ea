import { sleep } from '../async/waiting.js';
import { type Clock, systemClock } from './clock.js';
import { andThen, markHandled, type Outcome } from './outcome.js';

const CHECK_EVERY = 16;
const MAX_BUSY_MS = 10;
/** Real time would make a test on another clock depend on the machine's load, so there values are counted. */
const MAX_BUSY_VALUES = 65_536;

/**
 * Wraps `emit` so that a source which never waits for I/O still lets timers run. A timer of our own tells whether the
 * event loop turns; only when it is overdue does the source have to wait for it.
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
