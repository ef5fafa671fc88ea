import type { Consumer, ConsumerSpec, Delivery, Packet } from '../../core/adapter/contract.js';
import { isInternal } from '../../core/channels/names.js';
import { quote, reasonOf } from '../../core/errors/text.js';
import type { PacketConsumer } from '../../core/extension.js';
import { ClientError } from '../client-error.js';
import type { ClientReceiver, Settlement } from './client.js';
import type { SessionContext } from './context.js';
import type { IncomingRequests, PreparedMessage } from './incoming-requests.js';
import { OrderedSteps } from './ordered-steps.js';
import { UndeliverableMessages } from './undeliverable.js';

/** A delivery from the broker that has been neither acknowledged nor requeued. */
interface Unsettled {
  readonly delivery: Delivery;
  readonly bytes: number;
  /** Set while the client has it. */
  prepared?: PreparedMessage | undefined;
}

/** Roughly what the objects around one message take. */
const MESSAGE_OVERHEAD = 256;

/** One subscription or responder of a client: a consumer on the broker, behind the `'receive'` check. */
export class ClientSubscription implements Consumer {
  /** How many deliveries the client has yet to settle. */
  unacked = 0;
  readonly #context: SessionContext;
  readonly #spec: ConsumerSpec;
  readonly #durable: boolean;
  readonly #receiver: ClientReceiver;
  readonly #requests: IncomingRequests;
  readonly #consumer: PacketConsumer;
  readonly #steps = new OrderedSteps();
  readonly #unsettled = new Set<Unsettled>();
  #undeliverable: UndeliverableMessages | undefined;
  #ackTimer: NodeJS.Timeout | undefined;
  #opened = false;
  #stopped: Promise<void> | undefined;
  #closed: Promise<void> | undefined;

  constructor(context: SessionContext, spec: ConsumerSpec, receiver: ClientReceiver, requests: IncomingRequests) {
    this.#context = context;
    this.#spec = spec;
    this.#durable = spec.role === 'subscriber' && spec.group !== undefined;
    this.#receiver = receiver;
    this.#requests = requests;
    this.#consumer = context.extension.consumePackets(spec, {
      deliver: (delivery) => this.#onDelivery(delivery),
      // The consumer would reconnect by itself, but the client must learn that it can no longer settle its deliveries.
      interrupted: (error) =>
        (this.#opened || this.#unsettled.size > 0) && context.dropConsumer(receiver, spec.pattern, error),
    });
  }

  async open(): Promise<void> {
    await this.#consumer.open(this.#context.ended);
    this.#opened = true;
  }

  async stop(drain: boolean): Promise<void> {
    this.#stopped ??= this.#consumer.stop(drain);
    await this.#stopped;
    await this.#steps.idle.wait();
  }

  close(): Promise<void> {
    this.#closed ??= this.#close();
    return this.#closed;
  }

  async #close(): Promise<void> {
    this.#stopped ??= this.#consumer.stop(false);
    this.#undeliverable?.close();
    for (const message of this.#unsettled) this.#release(message);
    clearTimeout(this.#ackTimer);
    await this.#consumer.close();
  }

  #onDelivery(delivery: Delivery): void {
    if (this.#closed) return;
    const { packet } = delivery;
    if (isInternal(packet.channel)) {
      delivery.ack();
      return;
    }
    const message: Unsettled = { delivery, bytes: sizeOf(packet) };
    this.#unsettled.add(message);
    this.#startAckTimer();
    this.#context.trackUnacked(message.bytes);
    const position = this.#position();
    if (this.#closed) return;
    this.#steps.add(this.#context.mayReceive(packet.channel), (allowed) => {
      if (!this.#unsettled.has(message)) return;
      if (!allowed) this.#onForbidden(message);
      else if (this.#context.fits(packet, packet.channel)) this.#deliver(message, position);
      else void this.#reject(message, 'It is too large for the client');
    });
  }

  /** Where a replay would carry on after the latest delivery. */
  #position(): string | undefined {
    const { pattern, group, from, memo } = this.#spec;
    if (from !== 'earliest' || group !== undefined) return undefined;
    const position = this.#context.resumeTokens.encrypt(pattern, memo);
    if (position !== undefined) return position;
    const text = `The gateway cannot give its client a position in ${quote(pattern)}, so a reconnection repeats messages.`;
    this.#context.extension.reporter.warn(`${text} Use a group, or raise "maxFrameBytes".`, { key: 'no position' });
    return undefined;
  }

  #deliver(message: Unsettled, position: string | undefined): void {
    const { delivery } = message;
    message.prepared = this.#requests.prepare(delivery.packet, this.#spec);
    if (!message.prepared) {
      this.#ack(message);
      return;
    }
    this.unacked++;
    const settlement: Settlement = {
      received: delivery.packet,
      ack: () => this.#ack(message),
      rejectToBroker: delivery.reject && (() => this.#settle(message) && delivery.reject?.()),
      requeue: delivery.requeue && (() => this.#settle(message) && delivery.requeue?.()),
      reject: (reason) => this.#reject(message, reason),
    };
    const { packet } = message.prepared;
    this.#receiver.deliver({ packet, redeliveries: delivery.redeliveries, position, settlement });
  }

  /** Without a group the copy is this client's alone. In a group it may be meant for another member. */
  #onForbidden(message: Unsettled): void {
    const { delivery } = message;
    if (this.#spec.group === undefined) this.#ack(message);
    else if (!delivery.requeue) void this.#reject(message, 'The client that got it may not receive it');
    else this.#undeliverableMessages().requeueLater(() => this.#release(message) && delivery.requeue?.());
  }

  async #reject(message: Unsettled, reason: string): Promise<void> {
    if (!this.#unsettled.has(message)) return;
    const { packet, redeliveries } = message.delivery;
    const ack = (): void => this.#ack(message);
    if (this.#durable) return this.#undeliverableMessages().deadLetter({ packet, redeliveries, ack }, reason);
    const text = `The gateway dropped a client's copy of a message on ${quote(packet.channel)}: ${reasonOf(reason)}.`;
    const details = { key: 'dropped for a client', dropped: 1 };
    this.#context.extension.reporter.warn(`${text} A group would keep it as a dead letter.`, details);
    ack();
  }

  #undeliverableMessages(): UndeliverableMessages {
    this.#undeliverable ??= new UndeliverableMessages(this.#context.extension, this.#spec);
    return this.#undeliverable;
  }

  #ack(message: Unsettled): void {
    if (this.#settle(message)) message.delivery.ack();
  }

  /** As `#release`, but it counts as progress by the client, so the `ackTimeout` starts over. */
  #settle(message: Unsettled): boolean {
    if (!this.#release(message)) return false;
    clearTimeout(this.#ackTimer);
    this.#ackTimer = undefined;
    return true;
  }

  /** Stops tracking a delivery. Returns false if it was released before. */
  #release(message: Unsettled): boolean {
    if (!this.#unsettled.delete(message)) return false;
    if (message.prepared) this.unacked--;
    message.prepared?.onSettled?.();
    this.#context.trackUnacked(-message.bytes);
    this.#context.onProgress();
    return true;
  }

  /** A group's backlog is meant to be kept. Any other must not grow in the broker for as long as a client likes. */
  #startAckTimer(): void {
    const { pattern, prefetch } = this.#spec;
    if (this.#ackTimer || this.#unsettled.size < prefetch || this.#durable) return;
    const { ackTimeout } = this.#context.settings;
    this.#ackTimer = setTimeout(() => {
      this.#ackTimer = undefined;
      if (this.#unsettled.size < prefetch) return;
      const text = `The gateway dropped the backlog of ${quote(pattern)}: nothing was acknowledged for ${ackTimeout} ms.`;
      const error = new ClientError('OVERFLOW', `${text} Use a group to have it kept.`);
      this.#context.dropConsumer(this.#receiver, pattern, error);
    }, ackTimeout);
  }
}

function sizeOf({ channel, body, headers, key }: Packet): number {
  let bytes = MESSAGE_OVERHEAD + channel.length + body.length + (key?.length ?? 0);
  for (const name in headers) bytes += name.length + (headers[name] as string).length;
  return bytes;
}
