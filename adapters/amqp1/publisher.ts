import type { EventContext, Sender, Delivery as Transfer } from 'rhea';
import {
  type ConnectContext,
  type Deferred,
  deferred,
  Fifo,
  MessagingError,
  type OutgoingPacket,
  onAbort,
  quote,
} from '../../src/core/adapter/index.js';
import { creditOf } from './client.js';
import { BrokerError, refusal } from './failures.js';
import type { AmqpSocket } from './socket.js';

interface Sending {
  readonly packet: OutgoingPacket;
  readonly bytes: Buffer;
  readonly done: Deferred<void>;
}

/** One link without a target, on which each message names its own address. That keeps the order across channels. */
export class Publisher {
  readonly #socket: AmqpSocket;
  readonly #context: ConnectContext;
  readonly #link: Sender;
  /** Bounded by the connection's `sendWindow`. */
  readonly #waiting = new Fifo<Sending>();
  readonly #unconfirmed = new Map<Transfer, Sending>();
  readonly #opened = deferred();
  /** Handed to rhea in this tick, and not yet taken off the credit. */
  #handed = 0;

  /** Its link is the first thing that a broker can refuse, so once this resolves the connection is good. */
  static async open(socket: AmqpSocket, context: ConnectContext): Promise<Publisher> {
    const publisher = new Publisher(socket, context);
    await socket.during(publisher.#opened.promise);
    return publisher;
  }

  private constructor(socket: AmqpSocket, context: ConnectContext) {
    this.#socket = socket;
    this.#context = context;
    const session = socket.beginSession();
    this.#link = session.open_sender({ target: {} } as never);
    let open = false;
    const ended = (said: unknown): void => {
      const cause = new BrokerError(said, 'the broker closed the link for sending');
      if (open) context.lost(cause);
      else this.#opened.reject(cause);
    };
    this.#link.on('sender_open', () => {
      open = Boolean(this.#link.target);
      if (open) this.#opened.resolve();
    });
    this.#link.on('sender_close', () => ended(this.#link.error));
    session.on('session_close', () => ended(session.error));
    this.#link.on('sendable', () => this.#pump());
    this.#link.on('accepted', ({ delivery }: EventContext) => this.#settle(delivery as Transfer)?.done.resolve());
    this.#link.on('settled', ({ delivery }: EventContext) => this.#refused(delivery as Transfer));
    onAbort(socket.ended, () => {
      for (const { done } of this.#unconfirmed.values()) done.reject(socket.ended.reason);
      while (this.#waiting.size > 0) this.#waiting.shift()?.done.reject(socket.ended.reason);
    });
  }

  send(packet: OutgoingPacket, bytes: Buffer): Promise<void> {
    this.#socket.ended.throwIfAborted();
    const limit = this.#link.max_message_size;
    if (typeof limit === 'number' && limit > 0 && bytes.length > limit) {
      const text = `The message for ${quote(packet.channel)} takes ${bytes.length} bytes, and the broker accepts ${limit}.`;
      throw new MessagingError('TOO_LARGE', `${text} Make it smaller, or raise the broker's limit.`);
    }
    const done = deferred();
    this.#waiting.push({ packet, bytes, done });
    this.#pump();
    return done.promise;
  }

  #pump(): void {
    while (this.#waiting.size > 0 && this.#link.sendable() && this.#handed < creditOf(this.#link)) {
      const sending = this.#waiting.shift() as Sending;
      // Never sent as settled: a broker can refuse such a message only by closing the link that all share.
      this.#unconfirmed.set(this.#link.send(sending.bytes, undefined, 0), sending);
      if (!sending.packet.confirm) sending.done.resolve();
      if (this.#handed++ > 0) continue;
      this.#socket.batch();
      process.nextTick(() => {
        this.#handed = 0;
        this.#pump();
      });
    }
  }

  #settle(transfer: Transfer): Sending | undefined {
    const sending = this.#unconfirmed.get(transfer);
    this.#unconfirmed.delete(transfer);
    return sending;
  }

  /** Settled, and not accepted before. */
  #refused(transfer: Transfer): void {
    const sending = this.#settle(transfer);
    if (!sending) return;
    const { packet, done } = sending;
    const cause = new BrokerError(transfer.remote_state?.error, 'it gave no reason');
    const error = refusal(`the message for ${quote(packet.channel)}`, cause);
    if (packet.kind === 'reply' && cause.condition === 'amqp:not-found') done.resolve();
    else if (packet.confirm) done.reject(error);
    else this.#context.report(error);
  }
}
