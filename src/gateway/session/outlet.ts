import type { Consumer, ConsumerSpec, Delivery, Packet } from '../../core/adapter/contract.js';
import { isInternal } from '../../core/channels/names.js';
import { MessagingError } from '../../core/errors/messaging-error.js';
import { quote } from '../../core/errors/text.js';
import type { PacketConsumer } from '../../core/extension.js';
import { Refusal } from '../refusal.js';
import type { Presented } from './answers.js';
import type { ClientReceiver, Settlement } from './grounds.js';
import type { SessionParts } from './parts.js';
import { Turns } from './turns.js';
import { Withheld } from './withheld.js';

/** A delivery that the broker has not had back. */
interface Held {
  readonly delivery: Delivery;
  readonly bytes: number;
  /** Set while the client has it. */
  presented?: Presented | undefined;
}

/** Roughly what the objects around one message take. */
const BOOKKEEPING_BYTES = 256;

/** One subscription or responder of a client: a consumer on the broker, behind the `'receive'` check. */
export class Outlet implements Consumer {
  /** How many deliveries the client has yet to settle. */
  lent = 0;
  readonly #parts: SessionParts;
  readonly #spec: ConsumerSpec;
  readonly #durable: boolean;
  readonly #receiver: ClientReceiver;
  readonly #present: (packet: Packet) => Presented | undefined;
  readonly #consumer: PacketConsumer;
  readonly #turns = new Turns();
  readonly #held = new Set<Held>();
  #withheld: Withheld | undefined;
  #stall: NodeJS.Timeout | undefined;
  #opened = false;
  #stopped: Promise<void> | undefined;
  #closed: Promise<void> | undefined;

  /** @param present Returns nothing for a message that is of no use any more. */
  constructor(
    parts: SessionParts,
    spec: ConsumerSpec,
    receiver: ClientReceiver,
    present: (packet: Packet) => Presented | undefined,
  ) {
    this.#parts = parts;
    this.#spec = spec;
    this.#durable = spec.role === 'subscriber' && spec.group !== undefined;
    this.#receiver = receiver;
    this.#present = present;
    this.#consumer = parts.extension.consumePackets(spec, {
      deliver: (delivery) => this.#arrive(delivery),
      // The consumer would restore itself, but the client has to know that what it holds is no longer its own.
      interrupted: (error) => (this.#opened || this.#held.size > 0) && parts.lose(receiver, spec.pattern, error),
    });
  }

  async open(): Promise<void> {
    await this.#consumer.open(this.#parts.ended);
    this.#opened = true;
  }

  async stop(drain: boolean): Promise<void> {
    this.#stopped ??= this.#consumer.stop(drain);
    await this.#stopped;
    await this.#turns.idle.wait();
  }

  close(): Promise<void> {
    this.#closed ??= this.#leave();
    return this.#closed;
  }

  async #leave(): Promise<void> {
    this.#stopped ??= this.#consumer.stop(false);
    this.#withheld?.close();
    for (const held of this.#held) this.#release(held);
    clearTimeout(this.#stall);
    await this.#consumer.close();
  }

  #arrive(delivery: Delivery): void {
    if (this.#closed) return;
    const { packet } = delivery;
    if (isInternal(packet.channel)) {
      delivery.ack();
      return;
    }
    const { pattern, group, from, memo } = this.#spec;
    const held: Held = { delivery, bytes: sizeOf(packet) };
    this.#held.add(held);
    this.#watchForStall();
    this.#parts.hold(held.bytes);
    const position = from === 'earliest' && group === undefined ? this.#parts.positions.seal(pattern, memo) : undefined;
    if (this.#closed) return;
    this.#turns.add(this.#parts.mayReceive(packet.channel), (allowed) => {
      if (!this.#held.has(held)) return;
      if (!allowed) this.#withhold(held);
      else if (!this.#parts.fits(packet, packet.channel)) void this.#setAside(held, 'It is too large for the client');
      else this.#lend(held, position);
    });
  }

  #lend(held: Held, position: string | undefined): void {
    const { delivery } = held;
    held.presented = this.#present(delivery.packet);
    if (!held.presented) {
      this.#ack(held);
      return;
    }
    this.lent++;
    const settlement: Settlement = {
      ack: () => this.#ack(held),
      requeue: delivery.requeue && (() => this.#finish(held) && delivery.requeue?.()),
      reject: (reason) => this.#setAside(held, reason),
    };
    this.#receiver.deliver({
      packet: held.presented.packet,
      redeliveries: delivery.redeliveries,
      position,
      settlement,
    });
  }

  /** Without a group the copy is this client's alone. In a group it may be meant for another member. */
  #withhold(held: Held): void {
    const { delivery } = held;
    if (this.#spec.group === undefined) this.#ack(held);
    else if (!delivery.requeue) void this.#setAside(held, 'The client that got it may not receive it');
    else this.#keeper().handBackLater(() => this.#release(held) && delivery.requeue?.());
  }

  async #setAside(held: Held, reason: string): Promise<void> {
    if (!this.#held.has(held)) return;
    const { packet, redeliveries } = held.delivery;
    const ack = (): void => this.#ack(held);
    if (this.#durable) await this.#keeper().bury({ packet, redeliveries, ack }, new MessagingError('REJECTED', reason));
    else ack();
  }

  #keeper(): Withheld {
    this.#withheld ??= new Withheld(this.#parts.extension, this.#spec);
    return this.#withheld;
  }

  #ack(held: Held): void {
    if (this.#finish(held)) held.delivery.ack();
  }

  /** Releases a delivery in a way that makes room for a new one. */
  #finish(held: Held): boolean {
    if (!this.#release(held)) return false;
    clearTimeout(this.#stall);
    this.#stall = undefined;
    return true;
  }

  #release(held: Held): boolean {
    if (!this.#held.delete(held)) return false;
    if (held.presented) this.lent--;
    held.presented?.settled?.();
    this.#parts.hold(-held.bytes);
    this.#parts.progressed();
    return true;
  }

  /** A group's backlog is meant to wait. Any other would grow in the broker for as long as the client liked. */
  #watchForStall(): void {
    const { pattern, prefetch } = this.#spec;
    if (this.#stall || this.#held.size < prefetch || this.#durable) return;
    const { ackTimeout } = this.#parts.settings;
    this.#stall = setTimeout(() => {
      this.#stall = undefined;
      if (this.#held.size < prefetch) return;
      const text = `The gateway dropped the backlog of ${quote(pattern)}: nothing was acknowledged for ${ackTimeout} ms.`;
      this.#parts.lose(this.#receiver, pattern, new Refusal('OVERFLOW', `${text} Use a group to have it kept.`));
    }, ackTimeout);
  }
}

function sizeOf({ channel, body, headers, key }: Packet): number {
  let bytes = BOOKKEEPING_BYTES + channel.length + body.length + (key?.length ?? 0);
  for (const name in headers) bytes += name.length + (headers[name] as string).length;
  return bytes;
}
