import type { Delivery } from '../../adapter/contract.js';
import { onAbort } from '../../async/waiting.js';

/** A delivery from any of a subscription's sources. */
export interface SourceDelivery extends Delivery {
  /** Headers that the handler does not see, and that are added if the message becomes a dead letter. */
  readonly deadLetterHeaders?: Readonly<Record<string, string>>;
}

/** A delivery, and which attempt to handle it this is. */
export interface DeliveryAttempt {
  readonly delivery: SourceDelivery;
  /** Aborts when the delivery can no longer be settled. The deliveries of one consumer share it. */
  readonly consumerSignal: AbortSignal;
  readonly attempt: number;
}

/** One delivery, from its arrival until it is settled. */
export class InFlightMessage implements DeliveryAttempt {
  readonly delivery: SourceDelivery;
  readonly key: string | undefined;
  readonly consumerSignal: AbortSignal;
  readonly receivedAt: number;
  attempt: number;
  /** The outcome is decided, though the broker may not have been told yet. */
  settled = false;
  #abortedWith: { reason: unknown } | undefined;
  #controller: AbortController | undefined;
  #removeListener: (() => void) | undefined;

  constructor(
    delivery: SourceDelivery,
    signal: AbortSignal,
    receivedAt: number,
    attempt = (delivery.redeliveries ?? 0) + 1,
  ) {
    this.delivery = delivery;
    this.key = delivery.packet.key;
    this.consumerSignal = signal;
    this.receivedAt = receivedAt;
    this.attempt = attempt;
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

  get aborted(): boolean {
    return this.#abortedWith !== undefined || this.consumerSignal.aborted;
  }

  abort(reason: unknown): void {
    this.#abortedWith ??= { reason };
    this.#controller?.abort(reason);
  }

  /** Marks it settled. Returns whether to tell the broker: only for the first caller, and while the consumer lives. */
  settle(): boolean {
    if (this.settled) return false;
    this.settled = true;
    this.#removeListener?.();
    return !this.consumerSignal.aborted;
  }
}
