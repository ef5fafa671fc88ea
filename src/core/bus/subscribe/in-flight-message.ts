import type { Delivery } from '../../adapter/contract.js';
import { onAbort } from '../../async/waiting.js';

/** A delivery from any of a subscription's sources. */
export interface SourceDelivery extends Delivery {
  /** Headers that the handler does not see, and that are added if the message becomes a dead letter. */
  readonly deadLetterHeaders?: Readonly<Record<string, string>>;
}

/** Where a message is listed until it is settled. */
export interface InFlightRegistry {
  nextSequence(): number;
  delete(inFlight: InFlightMessage): void;
}

/** A delivery, and which attempt to handle it this is. */
export interface DeliveryAttempt {
  readonly delivery: SourceDelivery;
  /** Aborts when the delivery can no longer be settled. The deliveries of one consumer share it. */
  readonly consumerSignal: AbortSignal;
  readonly attempt: number;
}

/** What its handler has made of a message so far. It outlives a delivery that the broker takes back as overdue. */
export interface Progress {
  /** How many attempts have failed. */
  failures: number;
  failure: unknown;
  /** The number of the latest attempt that failed. */
  attempt: number;
  /** When the next attempt is due, by `performance.now()`. */
  retryAt: number;
  succeeded: boolean;
}

/** One delivery, from its arrival until it is settled. */
export class InFlightMessage implements DeliveryAttempt {
  readonly delivery: SourceDelivery;
  readonly key: string | undefined;
  readonly consumerSignal: AbortSignal;
  readonly receivedAt: number;
  /** Its place among the deliveries of its subscription. */
  readonly sequence: number;
  /** How often it was delivered before, by the broker or after a `nack`. */
  redeliveries: number;
  attempt: number;
  /** Whether it has been given to the handler. */
  started = false;
  /** The outcome is decided, though the broker may not have been told yet. */
  settled = false;
  /** Made on first use, since most messages succeed at once. */
  progress: Progress | undefined;
  readonly #unsettled: InFlightRegistry;
  #abortedWith: { reason: unknown } | undefined;
  #controller: AbortController | undefined;
  #removeListener: (() => void) | undefined;

  constructor(delivery: SourceDelivery, signal: AbortSignal, receivedAt: number, unsettled: InFlightRegistry) {
    this.delivery = delivery;
    this.key = delivery.packet.key;
    this.consumerSignal = signal;
    this.receivedAt = receivedAt;
    this.redeliveries = delivery.redeliveries ?? 0;
    this.attempt = this.redeliveries + 1;
    this.#unsettled = unsettled;
    this.sequence = unsettled.nextSequence();
  }

  /** `message.signal`. Made on first use: most handlers never read it, and it costs more than the rest of a delivery. */
  get signal(): AbortSignal {
    if (!this.#controller) {
      const { consumerSignal } = this;
      this.#controller = new AbortController();
      if (this.#abortedWith) this.#controller.abort(this.#abortedWith.reason);
      else if (!this.settled) this.#removeListener = onAbort(consumerSignal, () => this.abort(consumerSignal.reason));
    }
    return this.#controller.signal;
  }

  /** Whether the handler has read `message.signal`, and so may return early when that aborts. */
  get signalWasRead(): boolean {
    return this.#controller !== undefined;
  }

  get aborted(): boolean {
    return this.#abortedWith !== undefined || this.consumerSignal.aborted;
  }

  abort(reason: unknown): void {
    this.#abortedWith ??= { reason };
    this.#controller?.abort(reason);
  }

  /** Counts on from an earlier delivery of the same message. */
  follow(earlier: InFlightMessage): this {
    this.attempt = earlier.attempt + 1;
    this.redeliveries = earlier.redeliveries + 1;
    return this;
  }

  ensureProgress(): Progress {
    this.progress ??= { failures: 0, failure: undefined, attempt: 0, retryAt: 0, succeeded: false };
    return this.progress;
  }

  /** Marks it settled. Returns whether to tell the broker: only for the first caller, and while the consumer lives. */
  settle(): boolean {
    if (this.settled) return false;
    this.settled = true;
    this.#unsettled.delete(this);
    this.#removeListener?.();
    return !this.consumerSignal.aborted;
  }
}
