import { type Deferred, deferred } from '../async/waiting.js';
import type { MessagingError } from '../errors/messaging-error.js';

/** Counts one event's unfinished deliveries and collects their failures, for a caller that waits for them. */
export class DeliveryTracker {
  #done: Deferred<void> | undefined;
  readonly errors: MessagingError[] = [];
  /** Whether the caller may itself be a handler, in which case waiting for a busy handler could deadlock. */
  readonly reentrant: boolean;
  /** One for each unfinished delivery, plus one that the caller releases after dispatching the event. */
  #holds = 1;

  constructor(reentrant: boolean) {
    this.reentrant = reentrant;
  }

  get finished(): boolean {
    return this.#holds === 0;
  }

  /** Read this only while `finished` is false, or the promise never resolves. */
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
