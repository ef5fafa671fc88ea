import type { EventContext, Sender, Delivery as Transfer } from 'rhea';
import type { ConnectContext, Deferred, OutgoingPacket } from '../../src/core/adapter/index.js';
import { deferred, Fifo, isInternal, MessagingError, onAbort, quote } from '../../src/core/adapter/index.js';
import { AddressCheck } from './address-check.js';
import { creditOf } from './client-internals.js';
import { BrokerError, toMessagingError } from './errors.js';
import type { Destination } from './names.js';
import type { Socket } from './socket.js';

interface PendingPublish {
  readonly packet: OutgoingPacket;
  readonly bytes: Buffer;
  readonly done: Deferred<void>;
  /** While its address is being checked, it and all messages behind it wait. */
  state: 'checking' | 'ready' | 'refused';
}

/** One link without a target, on which each message names its own address. That keeps the order across channels. */
export class Publisher {
  readonly #socket: Socket;
  readonly #context: ConnectContext;
  readonly #link: Sender;
  /** Bounded by the connection's `sendWindow`. */
  readonly #waiting = new Fifo<PendingPublish>();
  readonly #unconfirmed = new Map<Transfer, PendingPublish>();
  readonly #opened = deferred();
  /** Set once the broker has said what it is. */
  #addresses!: AddressCheck;
  /** How many messages were passed to rhea in this tick. It has not yet subtracted them from the credit. */
  #sentThisTick = 0;

  /** Also completes the connection: once the broker has attached this link, it has accepted the login. */
  static async open(socket: Socket, context: ConnectContext): Promise<Publisher> {
    const publisher = new Publisher(socket, context);
    await socket.untilEnded(publisher.#opened.promise);
    publisher.#addresses = new AddressCheck(socket, publisher.#link.session, context);
    return publisher;
  }

  private constructor(socket: Socket, context: ConnectContext) {
    this.#socket = socket;
    this.#context = context;
    const session = socket.beginSession();
    this.#link = session.open_sender({ target: {} } as never);
    let open = false;
    const ended = (error: unknown): void => {
      const cause = new BrokerError(error, 'the broker closed the link for sending');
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
    this.#link.on('accepted', ({ delivery }: EventContext) => this.#take(delivery as Transfer)?.done.resolve());
    this.#link.on('settled', ({ delivery }: EventContext) => this.#onSettled(delivery as Transfer));
    onAbort(socket.ended, () => {
      for (const { done } of [...this.#unconfirmed.values(), ...this.#waiting.clear()])
        done.reject(socket.ended.reason);
    });
  }

  send(packet: OutgoingPacket, to: Destination, bytes: Buffer): Promise<void> {
    this.#socket.ended.throwIfAborted();
    const limit = this.#link.max_message_size;
    if (typeof limit === 'number' && limit > 0 && bytes.length > limit) {
      const text = `The message for ${quote(packet.channel)} takes ${bytes.length} bytes, and the broker accepts ${limit}.`;
      throw new MessagingError('TOO_LARGE', `${text} Make it smaller, or raise the broker's limit.`);
    }
    const { kind, channel } = packet;
    const verdict = kind === 'reply' || isInternal(channel) ? undefined : this.#addresses.check(channel, to);
    const pending: PendingPublish = { packet, bytes, done: deferred(), state: verdict ? 'checking' : 'ready' };
    this.#waiting.push(pending);
    void verdict?.then((refusal) => {
      pending.state = refusal ? 'refused' : 'ready';
      if (refusal) pending.done.reject(toMessagingError(`the message for ${quote(channel)}`, refusal));
      this.#pump();
    });
    this.#pump();
    return pending.done.promise;
  }

  #pump(): void {
    while (this.#waiting.size > 0 && this.#link.sendable() && this.#sentThisTick < creditOf(this.#link)) {
      if (this.#waiting.peek()?.state === 'checking') return;
      const pending = this.#waiting.shift() as PendingPublish;
      if (pending.state === 'refused') continue;
      // Never sent as settled: a broker can refuse such a message only by closing the link, which all messages share.
      this.#unconfirmed.set(this.#link.send(pending.bytes, undefined, 0), pending);
      if (!pending.packet.confirm) pending.done.resolve();
      if (this.#sentThisTick++ > 0) continue;
      this.#socket.cork();
      process.nextTick(() => {
        this.#sentThisTick = 0;
        this.#pump();
      });
    }
  }

  #take(transfer: Transfer): PendingPublish | undefined {
    const pending = this.#unconfirmed.get(transfer);
    this.#unconfirmed.delete(transfer);
    return pending;
  }

  /** Handles every settlement. One that the `accepted` listener has not handled already is a refusal. */
  #onSettled(transfer: Transfer): void {
    const pending = this.#take(transfer);
    if (!pending) return;
    const { packet, done } = pending;
    this.#addresses.forget(packet.channel);
    const cause = new BrokerError(transfer.remote_state?.error, 'it gave no reason');
    const error = toMessagingError(`the message for ${quote(packet.channel)}`, cause);
    if (packet.kind === 'reply' && cause.condition === 'amqp:not-found') done.resolve();
    else if (packet.confirm) done.reject(error);
    else this.#context.report(error, { key: `amqp1-refused ${packet.channel}`, dropped: 1 });
  }
}
