import type { Delivery } from '../../adapter/contract.js';
import type { Timer } from '../../async/timer-heap.js';
import { isPromiseLike, onAbort } from '../../async/waiting.js';
import type { Schema } from '../../channels/standard-schema.js';
import { type ChannelLike, isTyped } from '../../channels/typed-channel.js';
import { toUtf8 } from '../../codecs/utf8.js';
import { MessagingError } from '../../errors/messaging-error.js';
import { printable, quote } from '../../errors/text.js';
import type { BusContext } from '../context.js';
import { type Acknowledger, type Message, ReceivedMessage } from '../message.js';
import type { RequestOptions } from '../options.js';
import type { OpenPacket, PublishPipeline } from '../publish/pipeline.js';
import { PendingSend } from '../publish/send-queue.js';
import { type ReceiveConfig, receive, receiveConfig } from '../subscribe/pipeline.js';
import type { Inbox, ReplyListener } from './inbox.js';
import {
  type Control,
  controlPacket,
  REQUEST_HEADER,
  REQUEST_TIMEOUT,
  readFailure,
  writeRequestMetadata,
} from './protocol.js';

/** What an exchange needs of its bus. */
export interface RequestRegistry {
  readonly context: BusContext;
  readonly pipeline: PublishPipeline;
  /** Throws if the bus cannot take another. */
  enter(request: PendingRequest): void;
  leave(request: PendingRequest): void;
}

/** Decides what the replies to a request amount to. After `fail` or `expire` it hears no more. */
export interface ReplyHandler {
  /** How many replies may come before credit is given. Absent when only one is wanted. */
  readonly window?: number;
  reply(delivery: Delivery): void;
  fail(reason: unknown): void;
  expire(error: MessagingError): void;
}

/** A reply is acknowledged as it arrives, and nothing can call off work on it. */
const SETTLED: Acknowledger = {
  get signal() {
    return new AbortController().signal;
  },
  ack() {},
  nack() {},
};

/** One request, from the call until no more replies are wanted. */
export class PendingRequest implements ReplyListener {
  readonly channel: string;
  readonly id: string;
  readonly #host: RequestRegistry;
  readonly #collector: ReplyHandler;
  readonly #inbox: Inbox;
  readonly #correlationId: string;
  readonly #receiveConfig: ReceiveConfig;
  readonly #deadline: Timer;
  readonly #forgetSignal: (() => void) | undefined;
  #pendingSend: PendingSend | undefined;
  #ended = false;

  /** Sends the request. What is wrong with the call is thrown; what fails later goes to the collector. */
  constructor(
    host: RequestRegistry,
    target: ChannelLike,
    data: unknown,
    options: RequestOptions,
    collector: ReplyHandler,
  ) {
    const { context } = host;
    const { timeout = REQUEST_TIMEOUT, signal } = options;
    this.channel = context.channels.channel(target);
    const replyTo = options.replyTo === undefined ? undefined : context.channels.channel(options.replyTo);
    context.connection.require('requests', 'request and reply', 'Use publish and subscribe, or another broker');
    signal?.throwIfAborted();
    this.id = context.nextId();
    this.#host = host;
    this.#collector = collector;
    this.#correlationId = options.correlationId ?? this.id;
    this.#receiveConfig = receiveConfig('reply', target, this.channel);
    host.enter(this);
    try {
      this.#inbox = context.inboxes.get(replyTo);
      this.#inbox.listen(this.#correlationId, this);
    } catch (error) {
      host.leave(this);
      throw error;
    }
    this.#deadline = context.timers.set(timeout, () => this.#expire(timeout));
    this.#forgetSignal = signal && onAbort(signal, () => this.fail(signal.reason));
    this.#send(data, isTyped(target) ? target.data : undefined, options).catch((error) => this.fail(error));
  }

  reply(delivery: Delivery): void {
    this.#collector.reply(delivery);
  }

  interrupted(error: MessagingError): void {
    // A request that has not left yet can wait for the next connection.
    if (!this.#pendingSend?.sent) return;
    const text = `The reply to the request on ${quote(this.channel)} may be lost, though it may have been handled.`;
    this.fail(new MessagingError('CONNECTION', `${text} ${error.message}`, { cause: error }));
  }

  fail(reason: unknown): void {
    if (this.end(true)) this.#collector.fail(reason);
  }

  /** Stops listening and, with `cancel`, tells the responders. Returns false if the exchange had ended already. */
  end(cancel: boolean): boolean {
    if (this.#ended) return false;
    this.#ended = true;
    this.#host.context.timers.cancel(this.#deadline);
    this.#forgetSignal?.();
    this.#inbox.forget(this.#correlationId);
    // Once there is an answer the request has plainly arrived, even if the broker's confirmation has not.
    if (this.#pendingSend) this.#host.context.sendQueue.cancel(this.#pendingSend, undefined);
    if (cancel && this.#pendingSend?.sent) this.control({ id: this.id, cancel: true });
    this.#host.leave(this);
    return true;
  }

  /** If it is lost, the responder goes on, or waits, until the request's deadline. */
  control(control: Control): void {
    const { sendQueue, connection } = this.#host.context;
    if (connection.current)
      sendQueue.send(controlPacket(this.channel, control, connection.capabilities)).catch(() => {});
  }

  /** The reply as the caller gets it, or nothing if middleware dropped it. It may throw. */
  read(delivery: Delivery): Message | undefined | Promise<Message | undefined> {
    const { context } = this.#host;
    // The reply's address is the library's business; the caller knows the exchange by its request's channel.
    const arrival = { packet: delivery.packet, native: delivery.native, channel: this.channel };
    let reply: Message | undefined;
    const message = new ReceivedMessage(arrival, context.codecs, SETTLED);
    const passing = receive(context, message, delivery.packet.body, this.#receiveConfig, () => {
      reply = message;
    });
    return isPromiseLike(passing) ? Promise.resolve(passing).then(() => reply) : reply;
  }

  /** The error that a reply with the status `'error'` stands for. */
  remoteError({ packet }: Delivery): MessagingError {
    const { name, message, code } = readFailure(packet);
    const cause = Object.assign(new Error(message), code === undefined ? { name } : { name, code });
    // Our own frames would only mislead about where it was thrown.
    cause.stack = `${printable(name)}: ${printable(message)}`;
    return new MessagingError('REMOTE', `The responder on ${quote(this.channel)} failed: ${cause.stack}`, { cause });
  }

  #send(data: unknown, schema: Schema | undefined, options: RequestOptions): Promise<void> {
    const draft = {
      kind: 'request',
      channel: this.channel,
      template: this.#receiveConfig.recipient.template,
      data,
      schema,
      options,
    } as const;
    try {
      return this.#host.pipeline.compose(draft, (packet) =>
        this.#inbox.active ? this.#submit(packet) : this.#inbox.ready().then(() => this.#submit(packet)),
      );
    } catch (error) {
      return Promise.reject(error);
    }
  }

  #submit(packet: OpenPacket): Promise<void> {
    const { sendQueue, connection } = this.#host.context;
    return new Promise((resolve, reject) => {
      if (this.#ended) return resolve();
      const timeout = Math.max(1, Math.ceil(this.#deadline.at - performance.now()));
      packet.headers[REQUEST_HEADER] = writeRequestMetadata(this.id, timeout, this.#collector.window);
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
      const text = `The request on ${quote(this.channel)} could not be sent within ${timeout} ms.`;
      this.fail(
        new MessagingError('TIMEOUT', `${text} Check the connection to ${this.#host.context.connection.adapter.url}.`),
      );
    } else if (this.end(true)) {
      const text = `The request on ${quote(this.channel)} was not answered in full within ${timeout} ms.`;
      this.#collector.expire(new MessagingError('TIMEOUT', `${text} Check its responder, or raise "timeout".`));
    }
  }
}
