import type { Capabilities } from '../adapter/contract.js';
import type { Schema } from '../channels/standard-schema.js';
import type { ChannelLike, DataOf, Params, ParamsOf, ReplyOf, TypedChannel } from '../channels/typed-channel.js';
import type { MessagingError } from '../errors/messaging-error.js';
import type { PushStream } from '../streams/push-stream.js';
import type { Message } from './message.js';
import type { Middleware } from './middleware.js';
import type {
  CloseOptions,
  PublishOptions,
  RequestManyOptions,
  RequestOptions,
  RespondOptions,
  SubscribeOptions,
} from './options.js';

/** The state of a bus. Only `'closed'` is final. */
export type BusState = 'connected' | 'reconnecting' | 'closing' | 'closed';

/** Totals since the bus connected. */
export interface Counters {
  /** Publishes that resolved. */
  published: number;
  /** Messages and requests that arrived, once for each subscription that got them. */
  received: number;
  /** Those whose handler succeeded. */
  handled: number;
  retried: number;
  /** Those whose handler failed for good. */
  failed: number;
  deadLettered: number;
  /**
   * Those that were acknowledged without their handler because nobody wanted them: left out by a filter, middleware or
   * `dedupe`, or a request that had expired or been cancelled.
   */
  skipped: number;
  /** Messages that reached neither a handler that succeeded nor a dead-letter channel. Each has been reported. */
  dropped: number;
  /** Messages known to have been delivered again although they may have been handled. Each has been reported. */
  replayed: number;
  /** Messages that went on without part of their content, or with a part changed. Each has been reported. */
  altered: number;
  reconnects: number;
}

/** One subscription or responder in `bus.status()`. */
export interface SubscriptionStatus {
  readonly kind: 'subscriber' | 'responder';
  readonly pattern: string;
  readonly group: string | undefined;
  /** `'connecting'` until the broker has it, at first and after each loss. */
  readonly state: 'active' | 'connecting' | 'closing';
  /** Messages in memory that wait for the handler. */
  readonly waiting: number;
  readonly running: number;
}

/** A snapshot of a bus, fit for a health check or a log. */
export interface BusStatus {
  readonly state: BusState;
  /** Without credentials or query. */
  readonly url: string;
  readonly clientId: string;
  readonly capabilities: Capabilities;
  readonly subscriptions: readonly SubscriptionStatus[];
  readonly counters: Readonly<Counters> & {
    /** Messages that the broker has not confirmed yet. */
    readonly pendingPublishes: number;
    readonly pendingRequests: number;
  };
}

/** A running subscription or responder. */
export interface Subscription extends AsyncDisposable {
  readonly pattern: string;
  /** Resolves when it has closed, whoever closed it. */
  readonly closed: Promise<void>;
  /**
   * Takes no more messages, and waits for running handlers up to `timeout`. From inside one of those, call it
   * without awaiting it.
   */
  close(options?: CloseOptions): Promise<void>;
}

/** Handles one message. It is acknowledged when the result resolves, and retried if that rejects. */
export type Handler<Data = unknown, P = Params> = (message: Message<Data, P>) => unknown;

/** Answers one request: with a value, or with an async iterable for many replies. */
export type RequestHandler<Data = unknown, Reply = unknown, P = Params> = (
  message: Message<Data, P>,
) => Reply | AsyncIterable<Reply> | Promise<Reply | AsyncIterable<Reply>>;

type Typed = TypedChannel<Schema, Schema, never>;

/** One API to publish, subscribe, request and respond, the same over every broker. Made by `connect`. */
export interface Bus extends AsyncDisposable {
  /**
   * Sends a string as text, bytes as they are and anything else as JSON. Resolves when the broker has confirmed.
   *
   * @example
   * await bus.publish('orders/eu/created', { id: 7 }, { key: 'customer-12' });
   */
  publish<C extends ChannelLike>(
    channel: C,
    data: NoInfer<DataOf<C, 'input'>>,
    options?: PublishOptions,
  ): Promise<void>;

  /**
   * Calls `handler` for each message that matches. When it resolves, every later publish reaches the handler.
   *
   * @example
   * await bus.subscribe<Order>('orders/+/created', ({ data }) => save(data), { group: 'billing' });
   */
  subscribe<Data = unknown>(
    pattern: string,
    handler: Handler<Data>,
    options?: SubscribeOptions<Data>,
  ): Promise<Subscription>;
  subscribe<C extends Typed>(
    channel: C,
    handler: Handler<DataOf<C>, ParamsOf<C>>,
    options?: SubscribeOptions<DataOf<C>, ParamsOf<C>>,
  ): Promise<Subscription>;

  /**
   * Subscribes, and gives the messages as a stream. Each is acknowledged when the stream's consumer has finished with
   * it. Closing the stream ends the subscription.
   *
   * @example
   * for await (const { data } of await bus.stream('sensors/*')) console.log(data);
   */
  stream<Data = unknown>(pattern: string, options?: SubscribeOptions<Data>): Promise<PushStream<Message<Data>>>;
  stream<C extends Typed>(
    channel: C,
    options?: SubscribeOptions<DataOf<C>, ParamsOf<C>>,
  ): Promise<PushStream<Message<DataOf<C>, ParamsOf<C>>>>;

  /**
   * Makes the broker keep a group's messages before its first member starts. On MQTT it makes this `clientId` a member,
   * to which the broker assigns a share: there, call it only under an id that will subscribe.
   */
  declare(pattern: ChannelLike, options: { group: string }): Promise<void>;

  /**
   * Sends a request, and resolves with the first reply. A responder's throw rejects with `REMOTE`, whose `cause` has that error's
   * `name`, `message` and `code`.
   *
   * @example
   * const { data: sum } = await bus.request<number>('math/add', { a: 1, b: 2 });
   */
  request<Reply = unknown>(channel: string, data?: unknown, options?: RequestOptions): Promise<Message<Reply>>;
  request<C extends Typed>(
    channel: C,
    data: NoInfer<DataOf<C, 'input'>>,
    options?: RequestOptions,
  ): Promise<Message<ReplyOf<C>>>;

  /**
   * Sends a request when the stream is first consumed, and streams the replies: all of one responder's, or those of
   * every broadcast responder until `timeout` or `count`.
   *
   * @example
   * const nodes = await bus.requestMany('cluster/ping', null, { timeout: 500 }).toArray();
   */
  requestMany<Reply = unknown>(
    channel: string,
    data?: unknown,
    options?: RequestManyOptions,
  ): PushStream<Message<Reply>>;
  requestMany<C extends Typed>(
    channel: C,
    data: NoInfer<DataOf<C, 'input'>>,
    options?: RequestManyOptions,
  ): PushStream<Message<ReplyOf<C>>>;

  /**
   * Answers requests. Responders on one pattern share them, unless they `broadcast`.
   *
   * @example
   * await bus.respond<{ a: number; b: number }>('math/add', ({ data }) => data.a + data.b);
   */
  respond<Data = unknown, Reply = unknown>(
    pattern: string,
    handler: RequestHandler<Data, NoInfer<Reply>>,
    options?: RespondOptions,
  ): Promise<Subscription>;
  respond<C extends Typed>(
    channel: C,
    handler: RequestHandler<DataOf<C>, ReplyOf<C, 'input'>, ParamsOf<C>>,
    options?: RespondOptions,
  ): Promise<Subscription>;

  /** Adds middleware, which runs inside the middleware added before it. Returns its remover. */
  use(middleware: Middleware): () => void;

  /** Listens for changes of state. Returns the listener's remover. */
  on(name: 'state', listener: (state: BusState) => unknown): () => void;
  /** Listens for background failures, which otherwise go to the logger. Returns the listener's remover. */
  on(name: 'error', listener: (error: MessagingError) => unknown): () => void;

  status(): BusStatus;

  /** Lets handlers, requests and publishes finish, up to `timeout`, and disconnects. It may be called twice. */
  close(options?: CloseOptions): Promise<void>;
}
