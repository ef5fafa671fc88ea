import { type Deferred, deferred } from '../async/waiting.js';
import type { MessagingError } from '../errors/messaging-error.js';

/** Collects the outcome of one event, for a caller who waits for its handlers. */
export class DeliveryTracker {
  #done: Deferred<void> | undefined;
  readonly errors: MessagingError[] = [];
  /** Whether the caller may itself be a handler, and so must never be left waiting for one that is busy. */
  readonly reentrant: boolean;
  /** The caller holds the first share until the event has been handed out. */
  #holds = 1;

  constructor(reentrant: boolean) {
    this.reentrant = reentrant;
  }

  get finished(): boolean {
    return this.#holds === 0;
  }

  /** Ask only while it is not finished. */
  get done(): Promise<void> {
    this.#done ??= deferred();
    return this.#done.promise;
  }

  hold(): void {
    this.#holds++;
  }

  release(error?: MessagingError): void {
    if (error) this.errors.push(error);
    if (--this.#holds === 0) this.#done?.resolve();
  }
}
