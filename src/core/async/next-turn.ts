/** Calls back on the next event-loop tick. It is captured at load, so that a test's fake timers cannot block it. */
export const nextTurn: (callback: () => void) => unknown = globalThis.setImmediate ?? globalThis.setTimeout;
