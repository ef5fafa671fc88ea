import { type Delivery, Fifo, onAbort, sleep } from '../../../src/core/adapter/index.js';
import { coalesce } from '../../shared/coalesce.js';
import type { PartitionReader } from '../consumer/partition-reader.js';
import { NEVER_DELIVERED, type PartitionState } from '../consumer/partition-state.js';
import type { KafkaRecord } from '../native.js';

/** How long to wait before committing again, when a rebalance has prevented it. */
const REBALANCE_DELAY = 25;

export interface DeliveryCounterListener {
  /** Commits the offsets and counts. Resolves with false if a rebalance prevented that. */
  commit(): Promise<boolean>;
  deliver(delivery: Delivery): void;
  failed(cause: unknown): void;
}

interface Counted {
  readonly delivery: Delivery;
  readonly state: PartitionState;
  readonly offset: number;
  readonly counts: Map<number, number>;
  readonly redeliveries: number;
}

/**
 * Holds each delivery back until the group's offset says that it was made, so that the count outlives this process.
 *
 * A crash counts against every message in flight. So that only the one that causes it is counted again, a message that
 * has been delivered before is delivered alone.
 */
export class DeliveryCounter {
  readonly #reader: PartitionReader;
  readonly #timeout: number;
  readonly #listener: DeliveryCounterListener;
  readonly #held = new Fifo<Counted>();
  /** The unsettled deliveries that a repeated one waits for, or that wait for it. */
  readonly #running = new Set<Counted>();
  readonly #schedule = coalesce(() => this.#next().catch((cause) => this.#listener.failed(cause)), queueMicrotask);
  #committing = false;
  #timer: ReturnType<typeof setTimeout> | undefined;

  /** @param timeout How long deliveries that stay unsettled may hold up the next. */
  constructor(reader: PartitionReader, timeout: number, listener: DeliveryCounterListener) {
    this.#reader = reader;
    this.#timeout = timeout;
    this.#listener = listener;
    onAbort(reader.stopped, () => this.#uncountHeld());
  }

  add(delivery: Delivery, state: PartitionState): void {
    const { offset } = delivery.native as KafkaRecord;
    const counts = state.deliveryCounts as Map<number, number>;
    this.#held.push({ delivery, state, offset, counts, redeliveries: counts.get(offset) ?? 0 });
    this.#schedule();
  }

  async #next(): Promise<void> {
    const { stopped } = this.#reader;
    if (this.#committing || this.#held.size === 0) return;
    const batch = this.#nextBatch();
    if (batch.length === 0) {
      this.#timer ??= setTimeout(() => {
        this.#running.clear();
        this.#schedule();
      }, this.#timeout);
      return;
    }
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#committing = true;
    for (const { counts, offset, redeliveries } of batch) counts.set(offset, redeliveries + 1);
    while (!(await this.#listener.commit()) && !stopped.aborted) await sleep(REBALANCE_DELAY, stopped);
    for (let left = batch.length; left > 0 && !stopped.aborted; left--) this.#deliver(this.#held.shift() as Counted);
    this.#committing = false;
    this.#schedule();
  }

  #nextBatch(): Counted[] {
    const held = this.#held.toArray();
    // The application may be waiting for more messages before it settles any.
    if (this.#reader.spec.manual) return held;
    const [running] = this.#running;
    if (running?.redeliveries) return [];
    const repeated = held.findIndex(({ redeliveries }) => redeliveries > 0);
    if (repeated === 0) return running ? [] : held.slice(0, 1);
    return repeated < 0 ? held : held.slice(0, repeated);
  }

  #deliver(counted: Counted): void {
    const { delivery, state, offset, counts, redeliveries } = counted;
    if (!this.#reader.has(state)) {
      // The partition has gone to another member. This only frees the message's place in the prefetch.
      delivery.ack();
      return;
    }
    this.#running.add(counted);
    const ack = (): void => {
      counts.delete(offset);
      this.#running.delete(counted);
      delivery.ack();
      this.#schedule();
    };
    this.#listener.deliver({ packet: delivery.packet, native: delivery.native, redeliveries, ack });
  }

  /** The final commit then takes back the counts of the messages that were not delivered after all. */
  #uncountHeld(): void {
    clearTimeout(this.#timer);
    for (const { state, offset, counts, redeliveries } of this.#held.clear()) {
      if (redeliveries > 0) counts.set(offset, redeliveries);
      else counts.delete(offset);
      if (state.unsettled.has(offset)) state.unsettled.set(offset, NEVER_DELIVERED);
    }
  }
}
