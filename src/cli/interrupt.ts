import { constants } from 'node:os';
import { onAbort } from '../core/async/waiting.js';
import { CommandError } from './errors.js';

/** How long work in flight may go on after Ctrl-C. */
const GRACE_MS = 3000;

/** Turns Ctrl-C and SIGTERM into a graceful shutdown. A second one ends the process at once. */
export class Interrupt {
  readonly #stop = new AbortController();
  readonly #deadline = new AbortController();
  /** Aborts when no new work should start. Its reason is a `CommandError` with the shell's usual exit code. */
  readonly signal: AbortSignal = this.#stop.signal;
  /** Aborts after the grace period, when work in flight should be abandoned too. */
  readonly deadline: AbortSignal = this.#deadline.signal;

  constructor() {
    for (const name of ['SIGINT', 'SIGTERM'] as const)
      process.on(name, () => this.#onSignal(128 + constants.signals[name]));
  }

  wait(): Promise<void> {
    return new Promise((resolve) => onAbort(this.signal, resolve));
  }

  #onSignal(exitCode: number): void {
    if (this.signal.aborted) process.exit(exitCode);
    const reason = new CommandError(exitCode, 'Interrupted.');
    this.#stop.abort(reason);
    setTimeout(() => this.#deadline.abort(reason), GRACE_MS);
  }
}
