/** Calls back after timers and I/O have had a turn. Taken at load, so that a test's fake timers cannot hold it up. */
export const nextTurn: (callback: () => void) => unknown = globalThis.setImmediate ?? globalThis.setTimeout;
