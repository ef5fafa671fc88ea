import type { IPublishPacket } from 'mqtt';
import type { ConnectContext, ConsumerSpec, Deferred, Receiver } from '../../src/core/adapter/index.js';
import { deferred, Fifo, Matcher, Roster } from '../../src/core/adapter/index.js';
import { AckQueue, type PendingAck } from './ack-queue.js';
import type { SessionOptions } from './client-options.js';
import { toFilter, toPacket } from './message-mapping.js';
import type { Settings } from './options.js';
import { reportUnmatched, warnOverflowLost, warnRetainedAgain } from './reports.js';
import { type Qos, Socket } from './socket.js';

type HeldMessage = { packet: IPublishPacket; pending: PendingAck };

/** One subscription or responder on a connection. */
export class ConsumerState {
  readonly spec: ConsumerSpec;
  readonly receiver: Receiver;
  /** Delivered and not yet settled. */
  readonly unsettled = new Roster<number, PendingAck>();
  /** Messages that the broker sent beyond `prefetch`. The socket is not read while there are any. */
  readonly overflow = new Fifo<HeldMessage>();
  /** It replaces a consumer that was lost. */
  readonly restored: boolean;
  receivedCount = 0;
  /** How many messages arrived but were not delivered, because it had stopped. */
  undeliveredCount = 0;
  stopped = false;

  constructor(spec: ConsumerSpec, receiver: Receiver) {
    this.spec = spec;
    this.receiver = receiver;
    this.restored = spec.memo.subscribed === true;
  }
}

/**
 * A connection that only receives. MQTT's flow control, Receive Maximum, counts per connection, so a subscription needs
 * its own for `prefetch` to apply, and for a slow handler not to delay replies or other subscriptions. The patterns on
 * one connection never overlap, so each message has one consumer, however the broker treats overlapping filters.
 */
export class SubscriberConnection {
  readonly clientId: string;
  readonly socket: Socket;
  readonly consumers = new Set<ConsumerState>();
  readonly opened: Promise<void>;
  readonly #context: ConnectContext;
  readonly #prefetch: number;
  readonly #matcher = new Matcher<ConsumerState>();
  readonly #overflowing = new Set<ConsumerState>();
  readonly #acks: AckQueue;
  #lastTag = 0;
  /** A consumer has left. The broker may go on sending what it had queued for it, which then matches no pattern. */
  #expectsUnmatched = false;
  #progress: Deferred<void> | undefined;

  constructor(settings: Settings, context: ConnectContext, session: SessionOptions, onLost: () => void) {
    this.clientId = session.clientId;
    this.#context = context;
    this.#prefetch = session.receiveMaximum;
    this.socket = new Socket(settings, context, {
      ...session,
      receive: (packet) => this.#receive(packet),
      lost: (cause) => {
        onLost();
        for (const consumer of [...this.consumers]) {
          const { spec, overflow } = consumer;
          const lostForGood = overflow
            .clear()
            .filter(({ pending }) => pending.qos === 0 || session.expiry === undefined);
          if (spec.acknowledge && lostForGood.length > 0) warnOverflowLost(context, spec, lostForGood.length);
          this.remove(consumer);
          consumer.receiver.lost(cause);
        }
      },
    });
    this.#acks = new AckQueue(this.socket, session.expiry !== undefined);
    this.opened = this.socket.open();
  }

  /** Whether a consumer with this spec can share the connection. */
  fits({ role, pattern, prefetch }: ConsumerSpec): boolean {
    const [first] = this.consumers;
    return first?.spec.role === role && prefetch === this.#prefetch && !this.#matcher.overlaps(pattern);
  }

  async subscribe(consumer: ConsumerState, qos: Qos): Promise<void> {
    const { spec } = consumer;
    // Register the consumer before the connection opens: a resumed session's messages arrive at once.
    this.consumers.add(consumer);
    this.#matcher.add(spec.pattern, consumer);
    await this.opened;
    // Subscribe even on a resumed session: some brokers restore it without its shared subscriptions.
    const retained = spec.role === 'subscriber' && spec.group === undefined;
    await this.socket.subscribe(toFilter(spec.pattern, spec.group), spec.acknowledge ? qos : 0, retained);
    spec.memo.subscribed = true;
  }

  #unsubscribe({ spec }: ConsumerState): Promise<void> {
    return this.socket.unsubscribe(toFilter(spec.pattern, spec.group));
  }

  /** Stops a consumer and ends its subscription. With `drain`, first delivers the messages queued on the broker. */
  async cancel(consumer: ConsumerState, drain: boolean): Promise<void> {
    if (drain) await this.#drain(consumer);
    this.stop(consumer);
    if (!drain) await this.#unsubscribe(consumer);
  }

  /** Unsubscribes, and resolves when the broker has sent all that it had queued for the consumer. */
  async #drain(consumer: ConsumerState): Promise<void> {
    await this.#unsubscribe(consumer);
    // The broker sends its queued messages as acknowledgements make room under Receive Maximum. Once there is room,
    // a round trip (another UNSUBSCRIBE) during which no message arrives proves that none is left.
    for (let seen = -1; seen !== consumer.receivedCount; ) {
      while (this.consumers.has(consumer) && (consumer.overflow.size > 0 || this.#acks.size >= this.#prefetch)) {
        this.#progress ??= deferred();
        await this.#progress.promise;
      }
      if (!this.consumers.has(consumer)) return;
      seen = consumer.receivedCount;
      await this.#unsubscribe(consumer);
    }
  }

  /** Stops delivering. In a resumable session, later messages stay unacknowledged, so the broker keeps them. */
  stop(consumer: ConsumerState): void {
    consumer.stopped = true;
    consumer.undeliveredCount += consumer.overflow.size;
    for (const { pending } of consumer.overflow.clear()) this.#acks.discard(pending);
    this.#deliverOverflow(consumer);
  }

  remove(consumer: ConsumerState): void {
    this.stop(consumer);
    for (const pending of consumer.unsettled.clear()) this.#acks.discard(pending);
    this.consumers.delete(consumer);
    this.#expectsUnmatched = true;
    this.#matcher.delete(consumer.spec.pattern, consumer);
    this.#wakeDrain();
  }

  #wakeDrain(): void {
    this.#progress?.resolve();
    this.#progress = undefined;
  }

  #receive(packet: IPublishPacket): void {
    const pending = this.#acks.track(packet);
    const [consumer] = this.#matcher.match(packet.topic);
    if (!consumer && !this.#expectsUnmatched) {
      reportUnmatched(this.#context, this.clientId, packet.topic);
      // Left unacknowledged in a resumable session, it would hold back every later acknowledgement.
      this.#acks.ack(pending);
      return;
    }
    if (!consumer || consumer.stopped) {
      if (consumer) consumer.undeliveredCount++;
      this.#acks.discard(pending);
      return;
    }
    if (packet.retain && consumer.restored) warnRetainedAgain(this.#context, consumer.spec, packet.topic);
    consumer.receivedCount++;
    if (consumer.overflow.size === 0 && consumer.unsettled.size < this.#prefetch) {
      this.#deliver(consumer, packet, pending);
    } else {
      consumer.overflow.push({ packet, pending });
      this.#deliverOverflow(consumer);
    }
  }

  #deliver(consumer: ConsumerState, packet: IPublishPacket, pending: PendingAck): void {
    const tag = ++this.#lastTag;
    consumer.unsettled.set(tag, pending);
    consumer.receiver.deliver({
      packet: toPacket(packet),
      redeliveries: packet.dup ? 1 : 0,
      native: packet,
      ack: () => {
        if (!consumer.unsettled.delete(tag)) return;
        this.#acks.ack(pending);
        // Deferred, because a synchronous handler calls `ack` from inside `deliver`, and delivering here would recurse.
        if (consumer.overflow.size > 0) queueMicrotask(() => this.#deliverOverflow(consumer));
        this.#wakeDrain();
      },
    });
  }

  #deliverOverflow(consumer: ConsumerState): void {
    while (consumer.overflow.size > 0 && consumer.unsettled.size < this.#prefetch) {
      const { packet, pending } = consumer.overflow.shift() as HeldMessage;
      this.#deliver(consumer, packet, pending);
    }
    if (consumer.overflow.size > 0) this.#overflowing.add(consumer);
    else this.#overflowing.delete(consumer);
    this.socket.setPaused(this.#overflowing.size > 0);
  }
}
