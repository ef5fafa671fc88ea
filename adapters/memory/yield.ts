import { nextTurn } from '../../src/core/adapter/index.js';

const CALLS_PER_TICK = 1000;

/** Since the event loop last ran. A running total would make one test's timing depend on the tests before it. */
let calls = 0;

function reset(): void {
  calls = 0;
}

/**
 * Resolves in a microtask, except that every thousandth call in one tick waits until timers and I/O have run. Otherwise
 * code that publishes in a loop would starve the process. With a real broker, waiting for the socket prevents that.
 */
export function yieldBriefly(): Promise<void> {
  if (calls === 0) nextTurn(reset);
  if (++calls % CALLS_PER_TICK !== 0) return Promise.resolve();
  return new Promise((resolve) => nextTurn(resolve));
}
