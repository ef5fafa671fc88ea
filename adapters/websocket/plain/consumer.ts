import { type Deferred, deferred, Fifo, type Packet, type Receiver } from '../../../src/core/adapter/index.js';

const MAX_BYTES = 64 * 1024 * 1024;

/** Undelivered frames, bounded by count and by size. A feed has no broker that could hold them. */
export class Backlog {
  readonly #packets = new Fifo<Packet>();
  readonly #limit: number;
  #bytes = 0;

  constructor(limit: number) {
    this.#limit = limit;
  }

  /** From 0 when empty to 1 when full. */
  get fill(): number {
    return Math.max(this.#packets.size / this.#limit, this.#bytes / MAX_BYTES);
  }

  get size(): number {
    return this.#packets.size;
  }

  /** Returns how many older frames were dropped to make room. */
  push(packet: Packet): number {
    this.#packets.push(packet);
    this.#bytes += packet.body.length;
    const before = this.size;
    while (this.fill > 1 && this.size > 1) this.shift();
    return before - this.size;
  }

  shift(): Packet | undefined {
    const packet = this.#packets.shift();
    this.#bytes -= packet?.body.length ?? 0;
    return packet;
  }

  toArray(): Packet[] {
    return this.#packets.toArray();
  }
}

/** Hands one subscription its frames, no more than `prefetch` at a time. */
export class PlainConsumer {
  readonly backlog: Backlog;
  readonly #receiver: Receiver;
  readonly #onAck: () => void;
  #credit: number;
  #dispatching = false;
  #emptied: Deferred<void> | undefined;

  constructor(receiver: Receiver, prefetch: number, maxQueued: number, onAck: () => void) {
    this.backlog = new Backlog(maxQueued);
    this.#receiver = receiver;
    this.#credit = prefetch;
    this.#onAck = onAck;
  }

  /** Returns how many older frames were dropped to make room. */
  push(packet: Packet): number {
    // Copy the body, so that a handler that changes it does not affect other subscriptions.
    const dropped = this.backlog.push({ ...packet, body: new Uint8Array(packet.body) });
    this.#dispatch();
    return dropped;
  }

  /** Resolves when the queued frames have been delivered or, without `drain`, discarded. */
  stop(drain: boolean): Promise<void> {
    if (!drain) while (this.backlog.shift());
    this.#emptied ??= deferred();
    this.#dispatch();
    return this.#emptied.promise;
  }

  #dispatch(): void {
    // Guards against re-entry: a handler may acknowledge before `deliver` returns.
    if (this.#dispatching) return;
    this.#dispatching = true;
    while (this.#credit > 0 && this.backlog.fill > 0) {
      this.#credit--;
      this.#receiver.deliver({ packet: this.backlog.shift() as Packet, ack: this.#ack });
    }
    this.#dispatching = false;
    if (this.backlog.size === 0) this.#emptied?.resolve();
  }

  readonly #ack = (): void => {
    this.#credit++;
    this.#dispatch();
    this.#onAck();
  };
}
