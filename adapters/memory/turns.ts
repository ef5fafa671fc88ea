import { nextTurn } from '../../src/core/adapter/index.js';

const STEPS_PER_TURN = 1000;

let steps = 0;

/**
 * Resolves soon, but now and then only after timers and I/O have had their turn. With a real broker the socket sees
 * to that; here, code that publishes in a loop would otherwise starve the process.
 */
export function soon(): Promise<void> {
  if (++steps % STEPS_PER_TURN !== 0) return Promise.resolve();
  return new Promise((resolve) => nextTurn(resolve));
}
