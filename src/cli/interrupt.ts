import { constants } from 'node:os';
import { onAbort } from '../core/async/waiting.js';
import { CommandError } from './errors.js';

/** How long work in flight may go on after Ctrl-C. */
const GRACE = 3000;

/** Turns Ctrl-C and SIGTERM into an orderly end. A second one ends the process at once. */
export class Interrupt {
  readonly #asked = new AbortController();
  readonly #overdue = new AbortController();

  constructor() {
    for (const name of ['SIGINT', 'SIGTERM'] as const)
      process.on(name, () => this.#hear(128 + constants.signals[name]));
  }

  /** Aborts when no new work should start. Its reason is a `Failure` with the shell's usual exit code. */
  get signal(): AbortSignal {
    return this.#asked.signal;
  }

  /** Aborts when work in flight should be given up too. */
  get overdue(): AbortSignal {
    return this.#overdue.signal;
  }

  wait(): Promise<void> {
    return new Promise((resolve) => onAbort(this.signal, resolve));
  }

  #hear(exitCode: number): void {
    if (this.signal.aborted) process.exit(exitCode);
    const reason = new CommandError(exitCode, 'Interrupted.');
    this.#asked.abort(reason);
    setTimeout(() => this.#overdue.abort(reason), GRACE);
  }
}
