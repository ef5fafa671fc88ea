import type { Delivery } from '../../adapter/contract.js';
import { onAbort } from '../../async/waiting.js';

/** One delivery, from its arrival until it is settled. */
export class InFlightMessage {
  readonly delivery: Delivery;
  readonly key: string | undefined;
  /** Aborts when the delivery stops being ours to settle. Jobs that came through one consumer share it. */
  readonly consumerSignal: AbortSignal;
  readonly receivedAt: number;
  attempt: number;
  /** The outcome is decided, though the broker may not have been told yet. */
  settled = false;
  #abortion: { reason: unknown } | undefined;
  #controller: AbortController | undefined;
  #forgetLease: (() => void) | undefined;

  constructor(
    delivery: Delivery,
    consumerSignal: AbortSignal,
    receivedAt: number,
    attempt = (delivery.redeliveries ?? 0) + 1,
  ) {
    this.delivery = delivery;
    this.key = delivery.packet.key;
    this.consumerSignal = consumerSignal;
    this.receivedAt = receivedAt;
    this.attempt = attempt;
  }

  /** Made on first use: most handlers never look, and a controller costs more than the rest of a delivery. */
  get signal(): AbortSignal {
    if (!this.#controller) {
      this.#controller = new AbortController();
      if (this.#abortion) this.#controller.abort(this.#abortion.reason);
      else if (!this.settled)
        this.#forgetLease = onAbort(this.consumerSignal, () => this.abort(this.consumerSignal.reason));
    }
    return this.#controller.signal;
  }

  get aborted(): boolean {
    return this.#abortion !== undefined || this.consumerSignal.aborted;
  }

  abort(reason: unknown): void {
    this.#abortion ??= { reason };
    this.#controller?.abort(reason);
  }

  /** Claims the right to decide the outcome. Only the first caller gets it, and only while the lease holds. */
  settle(): boolean {
    if (this.settled) return false;
    this.settled = true;
    this.#forgetLease?.();
    return !this.consumerSignal.aborted;
  }
}
