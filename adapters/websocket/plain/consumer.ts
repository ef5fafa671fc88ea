import { type Deferred, deferred, Fifo, type Packet, type Receiver } from '../../../src/core/adapter/index.js';

const MAX_BYTES = 64 * 1024 * 1024;

/** The frames that wait, oldest first, up to a count and a size. A feed has no broker to leave them in. */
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

  /** Returns whether older ones had to go to make room. */
  push(packet: Packet): boolean {
    this.#packets.push(packet);
    this.#bytes += packet.body.length;
    const overflows = this.fill > 1 && this.#packets.size > 1;
    while (this.fill > 1 && this.#packets.size > 1) this.shift();
    return overflows;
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
  readonly #shrank: () => void;
  #room: number;
  #pouring = false;
  #overflowing = false;
  #emptied: Deferred<void> | undefined;

  constructor(receiver: Receiver, prefetch: number, maxQueued: number, shrank: () => void) {
    this.backlog = new Backlog(maxQueued);
    this.#receiver = receiver;
    this.#room = prefetch;
    this.#shrank = shrank;
  }

  /** Returns true when it starts to drop frames, and not again until it has caught up. */
  take(packet: Packet): boolean {
    // Its own bytes: what one handler does to them must not reach another.
    const starts = this.backlog.push({ ...packet, body: new Uint8Array(packet.body) }) && !this.#overflowing;
    this.#overflowing ||= starts;
    this.#pour();
    return starts;
  }

  /** Resolves when the backlog has been handed over or, without `drain`, thrown away. */
  finish(drain: boolean): Promise<void> {
    if (!drain) while (this.backlog.shift());
    this.#emptied ??= deferred();
    this.#pour();
    return this.#emptied.promise;
  }

  #pour(): void {
    // A handler may acknowledge before `deliver` returns.
    if (this.#pouring) return;
    this.#pouring = true;
    while (this.#room > 0 && this.backlog.fill > 0) {
      this.#room--;
      this.#receiver.deliver({ packet: this.backlog.shift() as Packet, ack: this.#settled });
    }
    this.#pouring = false;
    if (this.backlog.fill > 0) return;
    this.#overflowing = false;
    this.#emptied?.resolve();
  }

  readonly #settled = (): void => {
    this.#room++;
    this.#pour();
    this.#shrank();
  };
}
