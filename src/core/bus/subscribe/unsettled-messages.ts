import type { ConsumerSpec } from '../../adapter/contract.js';
import { Roster } from '../../async/roster.js';
import { Condition } from '../../async/waiting.js';
import type { Reporter } from '../../errors/reporter.js';
import { quote } from '../../errors/text.js';
import type { InFlightMessage, InFlightRegistry } from './in-flight-message.js';

/** How long a full subscription may settle nothing. It doubles with each warning, since some handlers are that slow. */
const STALL_SECONDS = 30;

/** The deliveries of one subscription that have no outcome yet. It warns when they keep the broker from sending more. */
export class UnsettledMessages implements InFlightRegistry {
  /** The sequence number of the latest delivery. */
  latest = 0;
  readonly empty = new Condition(() => this.size === 0);
  readonly #spec: ConsumerSpec;
  readonly #reporter: Reporter;
  readonly #messages = new Roster<number, InFlightMessage>();
  #timer: ReturnType<typeof setInterval> | undefined;
  #stalledSeconds = 0;
  #patience = STALL_SECONDS;

  constructor(spec: ConsumerSpec, reporter: Reporter) {
    this.#spec = spec;
    this.#reporter = reporter;
  }

  get size(): number {
    return this.#messages.size;
  }

  add(inFlight: InFlightMessage): number {
    this.#messages.set(++this.latest, inFlight);
    if (!this.#timer) this.#watch();
    return this.latest;
  }

  delete({ sequence }: InFlightMessage): void {
    if (!this.#messages.delete(sequence)) return;
    this.#stalledSeconds = 0;
    this.empty.check();
  }

  /** Forgets the messages that pass `test`, which will not be settled, and returns them. */
  remove(test: (inFlight: InFlightMessage) => boolean): InFlightMessage[] {
    const removed = this.#messages.toArray().filter(test);
    for (const inFlight of removed) this.delete(inFlight);
    if (this.size === 0) this.#stopWatching();
    return removed;
  }

  #watch(): void {
    this.#timer = setInterval(() => this.#check(), 1000);
    // It must not keep the process alive. A browser's timer is a number.
    (this.#timer as { unref?(): void }).unref?.();
  }

  #check(): void {
    const oldest = this.#messages.find();
    if (!oldest) {
      this.#stopWatching();
      return;
    }
    // Where acknowledgements go in order, as on MQTT, one that the application forgets holds back all those behind it.
    const full = (this.#spec.manual ? this.latest - oldest.sequence + 1 : this.size) >= this.#spec.prefetch;
    this.#stalledSeconds = full ? this.#stalledSeconds + 1 : 0;
    if (this.#stalledSeconds >= this.#patience) this.#warn();
  }

  #stopWatching(): void {
    clearInterval(this.#timer);
    this.#timer = undefined;
  }

  #warn(): void {
    const { pattern, prefetch, manual } = this.#spec;
    const state = `has settled nothing for ${this.#patience} s, and holds ${this.size} of its prefetch of ${prefetch}`;
    const hint = manual
      ? "With ack: 'manual', call ack() or nack() on every message, also on those that a stream's filter() leaves out"
      : 'Check that its handler returns, or that its stream is consumed';
    this.#reporter.warn(`The subscription to ${quote(pattern)} ${state}. ${hint}.`);
    this.#patience *= 2;
  }
}
