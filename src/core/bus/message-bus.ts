import type { Adapter, Packet } from '../adapter/contract.js';
import { deferred, settlesWithin } from '../async/waiting.js';
import { type ChannelLike, isTyped } from '../channels/typed-channel.js';
import { MessagingError } from '../errors/messaging-error.js';
import { Listeners } from '../errors/reporter.js';
import { checkArgument, checkOptions, rule } from '../options/check-options.js';
import { PushStream } from '../streams/push-stream.js';
import type { Bus, BusState, BusStatus, Handler, Subscription } from './bus.js';
import { type ConnectionChange, RELEASE_TIMEOUT } from './connection/reconnecting-connection.js';
import { BusContext } from './context.js';
import type { Message } from './message.js';
import type { Middleware } from './middleware.js';
import * as rules from './option-rules.js';
import type * as Options from './options.js';
import { OutboxForwarder } from './outbox/forwarder.js';
import { PublishPipeline } from './publish/pipeline.js';
import { ReplyCollector } from './request/reply-collector.js';
import { Requester } from './request/requester.js';
import { Responder } from './request/responder.js';
import { CLOSE_TIMEOUT, type ConsumerRunner } from './subscribe/consumer-runner.js';
import { MessageStream } from './subscribe/message-stream.js';
import { Subscriber } from './subscribe/subscriber.js';

const NO_OPTIONS = {};
const UNTYPED = { data: undefined, template: undefined };

type Observer = (packet: Packet, sent: Promise<void>) => void;

/** Connects an adapter and returns its bus. The options have been checked. */
export async function openBus(adapter: Adapter, options: Options.ConnectOptions = NO_OPTIONS): Promise<Bus> {
  const context = new BusContext(adapter, options);
  const forwarder = options.outbox && new OutboxForwarder(context, options.outbox);
  const bus = new MessageBus(context, forwarder);
  try {
    await context.connection.open(forwarder !== undefined);
  } catch (error) {
    await forwarder?.close(error as MessagingError);
    throw error;
  }
  // The overloads of `Bus` only refine the types of payloads, which the class cannot know.
  return bus as unknown as Bus;
}

export function isClosingOrClosed(state: BusState): boolean {
  return state === 'closing' || state === 'closed';
}

/** Checks each call, hands it to the part that does the work, and closes those parts in order. */
export class MessageBus {
  readonly #context: BusContext;
  readonly #forwarder: OutboxForwarder | undefined;
  readonly #pipeline: PublishPipeline;
  readonly #requester: Requester;
  readonly #runners = new Set<ConsumerRunner>();
  readonly #stateListeners: Listeners<BusState>;
  readonly #outOfTime = deferred();
  readonly #closed = deferred();
  #state: BusState = 'connected';
  #closeReason: MessagingError | undefined;

  constructor(context: BusContext, forwarder: OutboxForwarder | undefined) {
    this.#context = context;
    this.#forwarder = forwarder;
    this.#pipeline = new PublishPipeline(context);
    this.#requester = new Requester(context, this.#pipeline);
    this.#stateListeners = new Listeners((thrown) => context.reporter.listenerThrew(thrown));
    context.connection.changes.add((change) => this.#follow(change));
  }

  /** The inside of a bus, for the library's own layers that work on packets. */
  static coreOf(bus: Bus): BusContext {
    if (bus instanceof MessageBus) return bus.#context;
    throw new MessagingError('INVALID_OPTION', 'Expected a bus, as connect() resolves with.');
  }

  /** Makes an intake part of the bus: `status()` lists it, and `close()` drains it. Throws if the bus is closed. */
  static adopt(bus: Bus, runner: ConsumerRunner): ConsumerRunner {
    return (bus as unknown as MessageBus).#adopt(runner);
  }

  /** Publishes, and shows `observe` the packet as the middleware and the codecs have left it. */
  static publish(
    bus: Bus,
    channel: string,
    data: unknown,
    options: Options.PublishOptions,
    observe: Observer,
  ): Promise<void> {
    return (bus as unknown as MessageBus).#publish(channel, data, options, observe);
  }

  publish(target: ChannelLike, data: unknown, options: Options.PublishOptions = NO_OPTIONS): Promise<void> {
    return this.#publish(target, data, options);
  }

  async #publish(
    target: ChannelLike,
    data: unknown,
    options: Options.PublishOptions,
    observe?: Observer,
  ): Promise<void> {
    checkOptions('publish()', options, rules.publishRules);
    this.#checkSending();
    const { channels, sendQueue, counters } = this.#context;
    const channel = channels.channel(target);
    const { data: schema, template } = isTyped(target) ? target : UNTYPED;
    const forwarder = options.delivery === 'at-most-once' ? undefined : this.#forwarder;
    await this.#pipeline.compose({ kind: 'event', channel, template, data, schema, options }, (packet) => {
      const sent = (forwarder ?? sendQueue).send(packet, options.timeout, options.signal);
      observe?.(packet, sent);
      return sent;
    });
    counters.published++;
  }

  async subscribe(
    target: ChannelLike,
    handler: Handler,
    options: Options.SubscribeOptions = NO_OPTIONS,
  ): Promise<Subscription> {
    checkArgument('The handler of subscribe()', handler, rule.function);
    checkOptions('subscribe()', options, rules.subscribeRules);
    if (!this.#context.connection.hasConnected) await this.#context.ready(options.signal);
    const { runner } = new Subscriber(this.#context, target, handler, options);
    await this.#adopt(runner).open(options.signal);
    return started(runner);
  }

  async stream(target: ChannelLike, options: Options.SubscribeOptions = NO_OPTIONS): Promise<PushStream<Message>> {
    checkOptions('stream()', options, rules.subscribeRules);
    if (!this.#context.connection.hasConnected) await this.#context.ready(options.signal);
    const { runner, stream } = new MessageStream(this.#context, target, options);
    await this.#adopt(runner).open(options.signal);
    return stream;
  }

  async declare(target: ChannelLike, options: { group: string }): Promise<void> {
    checkOptions('declare()', options, { group: rules.groupRule });
    checkArgument('The option "group" of declare()', options?.group, rules.groupRule);
    this.#checkOpen();
    const context = this.#context;
    if (!context.connection.hasConnected) await context.ready();
    const pattern = context.channels.pattern(target);
    context.connection.require('durableGroups', 'declare()', 'On MQTT 5, connect with a stable "clientId"');
    await context.withConnection((connection) => connection.declare(pattern, options.group));
  }

  request(target: ChannelLike, data?: unknown, options: Options.RequestOptions = NO_OPTIONS): Promise<Message> {
    try {
      checkOptions('request()', options, rules.requestRules);
      this.#checkSending();
    } catch (error) {
      return Promise.reject(error);
    }
    return this.#requester.request(target, data, options);
  }

  requestMany(
    target: ChannelLike,
    data?: unknown,
    options: Options.RequestManyOptions = NO_OPTIONS,
  ): PushStream<Message> {
    return new PushStream<Message>(async (emit, stop) => {
      checkOptions('requestMany()', options, rules.requestManyRules);
      this.#checkSending();
      await new ReplyCollector(this.#requester, target, data, options).run(emit, stop);
    });
  }

  async respond(
    target: ChannelLike,
    handler: Handler,
    options: Options.RespondOptions = NO_OPTIONS,
  ): Promise<Subscription> {
    checkArgument('The handler of respond()', handler, rule.function);
    checkOptions('respond()', options, rules.respondRules);
    if (!this.#context.connection.hasConnected) await this.#context.ready(options.signal);
    const responder = new Responder(this.#context, this.#pipeline, target, handler, options);
    this.#adopt(responder.runner);
    await responder.open(options.signal);
    return started(responder.runner);
  }

  use(middleware: Middleware): () => void {
    return this.#context.middleware.use(middleware);
  }

  on(name: 'state' | 'error', listener: (value: unknown) => unknown): () => void {
    checkArgument('The name given to on()', name, rule.oneOf('state', 'error'));
    checkArgument('The listener given to on()', listener, rule.function);
    return (name === 'state' ? this.#stateListeners : this.#context.reporter.listeners).add(listener);
  }

  status(): BusStatus {
    const { connection, sendQueue, counters } = this.#context;
    return {
      state: this.#state,
      url: connection.adapter.url,
      clientId: connection.clientId,
      capabilities: { ...connection.capabilities },
      subscriptions: [...this.#runners].map((runner) => runner.status()),
      counters: {
        ...counters,
        pendingPublishes: sendQueue.pending + (this.#forwarder?.pending ?? 0),
        pendingRequests: this.#requester.pending,
      },
    };
  }

  async close(options: Options.CloseOptions = NO_OPTIONS): Promise<void> {
    checkOptions('close()', options, rules.closeRules);
    const text = `The bus on ${this.#context.connection.adapter.url} is closed. Connect again for a new one.`;
    await this.#close(new MessagingError('CLOSED', text), options.timeout ?? CLOSE_TIMEOUT);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(reason: MessagingError, timeout: number): Promise<void> {
    const first = !this.#closeReason;
    this.#closeReason ??= reason;
    const runners = [...this.#runners];
    // A second call may bring the deadline forward.
    for (const runner of runners) void runner.close(true, timeout);
    const timer = setTimeout(this.#outOfTime.resolve, timeout);
    if (first) void this.#shutDown(runners, reason);
    await this.#closed.promise;
    clearTimeout(timer);
  }

  async #shutDown(runners: readonly ConsumerRunner[], reason: MessagingError): Promise<void> {
    const { sendQueue, connection, inboxes, drainables } = this.#context;
    const inTime = (work: Promise<unknown>): Promise<unknown> => Promise.race([work, this.#outOfTime.promise]);
    this.#setState('closing');
    await Promise.all(runners.map((runner) => runner.closed));
    await inTime(Promise.all([...drainables].map((drainable) => drainable.drained())));
    await inTime(this.#requester.idle.wait());
    this.#requester.failAll(reason);
    await inTime(this.#pipeline.idle.wait());
    if (this.#forwarder) {
      await inTime(this.#forwarder.drained());
      await settlesWithin(this.#forwarder.close(reason), RELEASE_TIMEOUT);
    }
    await inTime(sendQueue.empty.wait());
    sendQueue.close(reason);
    await inTime(inboxes.close());
    await connection.close(reason);
    this.#setState('closed');
    this.#closed.resolve();
  }

  #follow(change: ConnectionChange): void {
    if (change.state === 'failed') {
      const { error } = change;
      this.#context.reporter.report(error);
      this.#requester.failAll(error);
      this.#context.sendQueue.close(error);
      void this.#close(new MessagingError('CLOSED', error.message, { cause: error }), 0);
    } else if (!this.#closeReason) {
      if (change.state === 'connected' && this.#state === 'reconnecting') this.#context.counters.reconnects++;
      this.#setState(change.state);
    }
  }

  #setState(state: BusState): void {
    if (state === this.#state) return;
    this.#state = state;
    this.#stateListeners.emit(state);
  }

  #adopt(runner: ConsumerRunner): ConsumerRunner {
    this.#checkOpen();
    this.#runners.add(runner);
    runner.closed.then(() => this.#runners.delete(runner));
    return runner;
  }

  #checkOpen(): void {
    if (this.#closeReason) throw this.#closeReason;
  }

  /** While the bus drains, a handler that is still running may publish and ask. */
  #checkSending(): void {
    if (!this.#closeReason) return;
    for (const { busy } of [...this.#runners, ...this.#context.drainables]) if (busy) return;
    throw this.#closeReason;
  }
}

function started(runner: ConsumerRunner): Subscription {
  runner.start();
  const close = async (options?: Options.CloseOptions): Promise<void> => {
    checkOptions('close()', options, rules.closeRules);
    await runner.close(false, options?.timeout);
  };
  return { pattern: runner.spec.pattern, closed: runner.closed, close, [Symbol.asyncDispose]: () => close() };
}
