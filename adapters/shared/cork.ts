/** Coalesces the writes to a socket into one system call. */
import type { Writable } from 'node:stream';

export type Corkable = Pick<Writable, 'cork' | 'uncork' | 'writableCorked'>;

/** Holds writes back until `defer` calls back: `process.nextTick` adds less delay, and `setImmediate` gathers more. */
export function corkUntil(socket: Corkable, defer: (uncork: () => void) => unknown): void {
  if (socket.writableCorked > 0) return;
  socket.cork();
  defer(() => socket.uncork());
}

/** Holds writes back while `write` runs. */
export function corkDuring(socket: Corkable, write: () => void): void {
  socket.cork();
  write();
  socket.uncork();
}
