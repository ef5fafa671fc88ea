import { BoundedSet } from '../../ids/bounded-set.js';
import type { DedupeStore, SubscribeOptions } from '../options.js';

/** Keeps a subscription from handling one message id twice. */
export class Dedupe {
  readonly store: DedupeStore;
  readonly #busy = new Map<string, Promise<void>>();

  constructor(option: NonNullable<SubscribeOptions['dedupe']>) {
    const { window = 10_000, store } = typeof option === 'object' ? option : {};
    this.store = store ?? new BoundedSet(window);
  }

  /** Runs `work` once no other copy of the message is being handled: only its outcome tells whether to skip. */
  async runExclusive(id: string, work: () => Promise<void> | undefined): Promise<void> {
    while (this.#busy.has(id)) await this.#busy.get(id);
    const running = work()?.then(() => void this.#busy.delete(id));
    if (running) this.#busy.set(id, running);
    await running;
  }
}
