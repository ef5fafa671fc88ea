import type { ConsumerSpec } from '../../adapter/contract.js';
import { Roster } from '../../async/roster.js';
import { Condition } from '../../async/waiting.js';
import type { Reporter } from '../../errors/reporter.js';
import { quote } from '../../errors/text.js';
import type { InFlightMessage, InFlightRegistry } from './in-flight-message.js';

/** How long a full subscription may settle nothing. It doubles with each warning, since some handlers are that slow. */
const STALL_SECONDS = 30;

/**
 * The deliveries of one subscription that have been dispatched and have no outcome yet. It warns when they, with those
 * that wait, keep the broker from sending more.
 */
export class UnsettledMessages implements InFlightRegistry {
  /** The sequence number of the latest delivery. */
  latest = 0;
  readonly empty = new Condition(() => this.size === 0);
  readonly #spec: ConsumerSpec;
  readonly #reporter: Reporter;
  readonly #queue: { readonly waiting: number };
  readonly #messages = new Roster<number, InFlightMessage>();
  #timer: ReturnType<typeof setInterval> | undefined;
  #stalledSeconds = 0;
  #patience = STALL_SECONDS;

  constructor(spec: ConsumerSpec, reporter: Reporter, queue: { readonly waiting: number }) {
    this.#spec = spec;
    this.#reporter = reporter;
    this.#queue = queue;
  }

  get size(): number {
    return this.#messages.size;
  }

  nextSequence(): number {
    if (!this.#timer) this.#watch();
    return ++this.latest;
  }

  /** Call it after dispatching a message. One that a synchronous handler has settled by then costs nothing. */
  add(inFlight: InFlightMessage): void {
    if (!inFlight.settled && !inFlight.consumerSignal.aborted) this.#messages.set(inFlight.sequence, inFlight);
  }

  delete({ sequence }: InFlightMessage): void {
    this.#stalledSeconds = 0;
    if (this.size > 0 && this.#messages.delete(sequence)) this.empty.check();
  }

  /** Forgets the messages that pass `test`, which will not be settled, and returns them. */
  remove(test: (inFlight: InFlightMessage) => boolean): InFlightMessage[] {
    const removed = this.#messages.toArray().filter(test);
    for (const inFlight of removed) this.delete(inFlight);
    if (this.#held === 0) this.#stopWatching();
    return removed;
  }

  get #held(): number {
    return this.size + this.#queue.waiting;
  }

  #watch(): void {
    this.#timer = setInterval(() => this.#check(), 1000);
    // It must not keep the process alive. A browser's timer is a number.
    (this.#timer as { unref?(): void }).unref?.();
  }

  #check(): void {
    if (this.#held === 0) {
      this.#stopWatching();
      return;
    }
    // Where acknowledgements go in order, as on MQTT, one that the application forgets holds back all those behind it.
    const oldest = this.#spec.manual ? this.#messages.find() : undefined;
    const full = (oldest ? this.latest - oldest.sequence + 1 : this.#held) >= this.#spec.prefetch;
    this.#stalledSeconds = full ? this.#stalledSeconds + 1 : 0;
    if (this.#stalledSeconds >= this.#patience) this.#warn();
  }

  #stopWatching(): void {
    clearInterval(this.#timer);
    this.#timer = undefined;
  }

  #warn(): void {
    const { pattern, prefetch, manual } = this.#spec;
    const state = `has settled nothing for ${this.#patience} s, and holds ${this.#held} of its prefetch of ${prefetch}`;
    const hint = manual
      ? "With ack: 'manual', call ack() or nack() on every message, also on those that a stream's filter() leaves out"
      : 'Check that its handler returns, or that its stream is consumed';
    this.#reporter.warn(`The subscription to ${quote(pattern)} ${state}. ${hint}.`);
    this.#patience *= 2;
  }
}
