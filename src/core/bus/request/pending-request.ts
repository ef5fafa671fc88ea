import type { Delivery } from '../../adapter/contract.js';
import type { Timer } from '../../async/timer-heap.js';
import { isPromiseLike, onAbort } from '../../async/waiting.js';
import type { ChannelLike } from '../../channels/typed-channel.js';
import { toUtf8 } from '../../codecs/utf8.js';
import { MessagingError } from '../../errors/messaging-error.js';
import { printable, quote } from '../../errors/text.js';
import type { BusContext } from '../context.js';
import type { Message } from '../message.js';
import type { RequestOptions } from '../options.js';
import type { MutablePacket } from '../publish/packet.js';
import type { PublishPipeline } from '../publish/pipeline.js';
import { PendingSend } from '../publish/send-queue.js';
import { REQUEST_HEADER } from '../reserved-headers.js';
import { ReceivePipeline } from '../subscribe/pipeline.js';
import type { ReplyInbox, ReplyListener } from './inbox.js';
import { type Control, controlPacket, REQUEST_TIMEOUT, readFailure, writeRequestMetadata } from './protocol.js';

/** What a pending request needs of its bus. */
export interface RequestRegistry {
  readonly context: BusContext;
  readonly pipeline: PublishPipeline;
  /** Throws if the bus has too many already. */
  add(request: PendingRequest): void;
  delete(request: PendingRequest): void;
}

/** Turns the replies to a request into its result. After `fail` or `expire` it gets no more calls. */
export interface ReplyHandler {
  /** How many replies may come before credit is given. Absent when only one is wanted. */
  readonly window?: number;
  reply(delivery: Delivery): void;
  fail(reason: unknown): void;
  expire(error: MessagingError): void;
}

/** One request, from the call until no more replies are wanted. */
export class PendingRequest implements ReplyListener {
  readonly channel: string;
  readonly id: string;
  readonly #registry: RequestRegistry;
  readonly #handler: ReplyHandler;
  readonly #inbox: ReplyInbox;
  readonly #correlationId: string;
  readonly #receivePipeline: ReceivePipeline;
  readonly #timer: Timer;
  readonly #removeListener: (() => void) | undefined;
  #pendingSend: PendingSend | undefined;
  #ended = false;

  /** Sends the request. What is wrong with the call is thrown; what fails later goes to the handler. */
  constructor(
    registry: RequestRegistry,
    target: ChannelLike,
    data: unknown,
    options: RequestOptions,
    handler: ReplyHandler,
  ) {
    const { context } = registry;
    const { timeout = REQUEST_TIMEOUT, signal } = options;
    const channel = context.channels.channel(target);
    const replyTo = options.replyTo === undefined ? undefined : context.channels.channel(options.replyTo);
    context.connection.require('requests', 'request and reply', 'Use publish and subscribe, or another broker');
    signal?.throwIfAborted();
    this.channel = channel;
    this.id = context.nextId();
    this.#registry = registry;
    this.#handler = handler;
    this.#correlationId = options.correlationId ?? this.id;
    this.#receivePipeline = new ReceivePipeline(context, target, { kind: 'reply', pattern: channel, group: undefined });
    registry.add(this);
    try {
      this.#inbox = context.inboxes.get(replyTo);
      this.#inbox.listen(this.#correlationId, this);
    } catch (error) {
      registry.delete(this);
      throw error;
    }
    this.#timer = context.timers.set(timeout, () => this.#expire(timeout));
    this.#removeListener = signal && onAbort(signal, () => this.fail(signal.reason));
    this.#send(target, data, options).catch((error) => this.fail(error));
  }

  reply(delivery: Delivery): void {
    this.#handler.reply(delivery);
  }

  interrupted(error: MessagingError): void {
    // A request that has not been sent yet can wait for the next connection.
    if (!this.#pendingSend?.sent) return;
    const text = `The reply to the request on ${quote(this.channel)} may be lost, though it may have been handled.`;
    this.fail(new MessagingError('CONNECTION', `${text} ${error.message}`, { cause: error }));
  }

  fail(reason: unknown): void {
    if (this.end(true)) this.#handler.fail(reason);
  }

  /** Stops listening and, with `cancel`, tells the responders. Returns false if the request had ended already. */
  end(cancel: boolean): boolean {
    if (this.#ended) return false;
    const { timers, sendQueue } = this.#registry.context;
    this.#ended = true;
    timers.cancel(this.#timer);
    this.#removeListener?.();
    this.#inbox.unlisten(this.#correlationId);
    // An ended request is not sent again, even if its reply came before the broker's confirmation.
    if (this.#pendingSend) sendQueue.cancel(this.#pendingSend, undefined);
    if (cancel && this.#pendingSend?.sent) this.control({ id: this.id, cancel: true });
    this.#registry.delete(this);
    return true;
  }

  /** If the control message is lost, the responder goes on, or waits, until the request's deadline. */
  control(control: Control): void {
    const { context } = this.#registry;
    if (context.connection.current) context.sendPacket(controlPacket(this.channel, control)).catch(() => {});
  }

  /** The reply as the caller gets it, or `undefined` if middleware dropped it. It may throw. */
  read(delivery: Delivery): Message | undefined | Promise<Message | undefined> {
    let reply: Message | undefined;
    const result = this.#receivePipeline.run(delivery, undefined, (message) => {
      reply = message;
    });
    return isPromiseLike(result) ? Promise.resolve(result).then(() => reply) : reply;
  }

  /** The error that a reply with the status `'error'` stands for. */
  remoteError({ packet }: Delivery): MessagingError {
    const { name, message, code } = readFailure(packet);
    const cause = Object.assign(new Error(message), code === undefined ? { name } : { name, code });
    // A local stack trace would mislead about where it was thrown.
    cause.stack = `${printable(name)}: ${printable(message)}`;
    return new MessagingError('REMOTE', `The responder on ${quote(this.channel)} failed: ${cause.stack}`, { cause });
  }

  #send(target: ChannelLike, data: unknown, options: RequestOptions): Promise<void> {
    try {
      return this.#registry.pipeline.run('request', target, this.channel, data, options, (packet) =>
        this.#inbox.active ? this.#submit(packet) : this.#inbox.ready().then(() => this.#submit(packet)),
      );
    } catch (error) {
      return Promise.reject(error);
    }
  }

  #submit(packet: MutablePacket): Promise<void> {
    const { sendQueue, connection } = this.#registry.context;
    return new Promise((resolve, reject) => {
      if (this.#ended) return resolve();
      const timeout = Math.max(1, Math.ceil(this.#timer.at - performance.now()));
      packet.headers[REQUEST_HEADER] = writeRequestMetadata(this.id, timeout, this.#handler.window);
      packet.correlationId = toUtf8(this.#correlationId);
      packet.replyTo = this.#inbox.channel;
      if (connection.capabilities.ttl) packet.ttl = Math.min(packet.ttl ?? timeout, timeout);
      const pendingSend = new PendingSend(packet, resolve, (reason) => (this.#ended ? resolve() : reject(reason)));
      sendQueue.submit(pendingSend);
      this.#pendingSend = pendingSend;
    });
  }

  #expire(timeout: number): void {
    if (!this.#pendingSend?.sent) {
      const { url } = this.#registry.context.connection.adapter;
      const text = `The request on ${quote(this.channel)} could not be sent within ${timeout} ms.`;
      this.fail(new MessagingError('TIMEOUT', `${text} Check the connection to ${url}.`));
    } else if (this.end(true)) {
      const text = `The request on ${quote(this.channel)} was not answered in full within ${timeout} ms.`;
      this.#handler.expire(new MessagingError('TIMEOUT', `${text} Check its responder, or raise "timeout".`));
    }
  }
}
