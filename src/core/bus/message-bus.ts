import type { ChannelLike } from '../channels/typed-channel.js';
import { MessagingError } from '../errors/messaging-error.js';
import {
  type BusExtension,
  EXTENSION,
  extensionsByCapabilities,
  INTERNAL,
  type InternalPublishOptions,
  type InternalSubscribeOptions,
} from '../extension.js';
import { checkArgument, checkOptions, rule } from '../options/check-options.js';
import { PushStream } from '../streams/push-stream.js';
import type { Bus, BusState, BusStatus, Handler, Subscription } from './bus.js';
import { closable } from './closable.js';
import type { BusContext } from './context.js';
import { createExtension } from './create-extension.js';
import { Lifecycle } from './lifecycle.js';
import type { Message } from './message.js';
import * as rules from './option-rules.js';
import type * as Options from './options.js';
import type { OutboxForwarder } from './outbox/forwarder.js';
import { PublishPipeline } from './publish/pipeline.js';
import { ReplyCollector } from './request/reply-collector.js';
import { Requester } from './request/requester.js';
import { Responder } from './request/responder.js';
import { CLOSE_TIMEOUT, type ConsumerRunner } from './subscribe/consumer-runner.js';
import { messageStream } from './subscribe/message-stream.js';
import { Subscriber } from './subscribe/subscriber.js';

const NO_OPTIONS = {};

/**
 * Checks each call and passes it to the part that does the work. The methods are arrow functions, so that they work
 * with any `this`: through a Proxy, or copied into a decorator.
 */
export class MessageBus implements Bus {
  readonly [EXTENSION]: BusExtension;
  readonly #context: BusContext;
  readonly #forwarder: OutboxForwarder | undefined;
  readonly #pipeline: PublishPipeline;
  readonly #requester: Requester;
  readonly #lifecycle: Lifecycle;

  constructor(context: BusContext, forwarder: OutboxForwarder | undefined) {
    this.#context = context;
    this.#forwarder = forwarder;
    this.#pipeline = new PublishPipeline(context);
    this.#requester = new Requester(context, this.#pipeline);
    this.#lifecycle = new Lifecycle(context, this.#requester, forwarder);
    this[EXTENSION] = createExtension(this, context, this.#lifecycle);
  }

  publish = async (target: ChannelLike, data: unknown, options: InternalPublishOptions = NO_OPTIONS): Promise<void> => {
    checkOptions('publish()', options, rules.publishRules);
    this.#lifecycle.checkSending();
    const { channels, sendQueue, counters } = this.#context;
    const forwarder = options.delivery === 'at-most-once' ? undefined : this.#forwarder;
    await this.#pipeline.run('event', target, channels.channel(target), data, options, (packet) => {
      const sent = (forwarder ?? sendQueue).send(packet, options.timeout, options.signal);
      options[INTERNAL]?.onSend(packet, sent);
      return sent;
    });
    counters.published++;
  };

  subscribe: Bus['subscribe'] = async (
    target: ChannelLike,
    handler: Handler,
    options: InternalSubscribeOptions = NO_OPTIONS,
  ) => {
    checkArgument('The handler of subscribe()', handler, rule.function);
    checkOptions('subscribe()', options, rules.subscribeRules);
    const { connection } = this.#context;
    if (!connection.hasConnected) await connection.awaitFirstConnection(options.signal);
    const { runner } = new Subscriber(this.#context, target, handler, options, options[INTERNAL]?.pipelined);
    await this.#lifecycle.add(runner).open(options.signal);
    return start(runner, options[INTERNAL]?.drainOnClose);
  };

  stream: Bus['stream'] = async (target: ChannelLike, options: Options.SubscribeOptions = NO_OPTIONS) => {
    checkOptions('stream()', options, rules.subscribeRules);
    const { connection } = this.#context;
    if (!connection.hasConnected) await connection.awaitFirstConnection(options.signal);
    const { runner, stream } = messageStream(this.#context, target, options);
    await this.#lifecycle.add(runner).open(options.signal);
    return stream;
  };

  declare: Bus['declare'] = async (target, options) => {
    checkOptions('declare()', options, { group: rules.groupRule });
    checkArgument('The option "group" of declare()', options?.group, rules.groupRule);
    this.#lifecycle.checkOpen();
    const { connection, channels } = this.#context;
    if (!connection.hasConnected) await connection.awaitFirstConnection();
    const pattern = channels.pattern(target);
    connection.require('durableGroups', 'declare()', 'On MQTT 5, connect with a stable "clientId"');
    await connection.withConnection((current) => current.declare(pattern, options.group));
  };

  request: Bus['request'] = (target: ChannelLike, data?: unknown, options: Options.RequestOptions = NO_OPTIONS) => {
    try {
      checkOptions('request()', options, rules.requestRules);
      this.#lifecycle.checkSending();
    } catch (error) {
      return Promise.reject(error);
    }
    return this.#requester.request(target, data, options);
  };

  requestMany: Bus['requestMany'] = (
    target: ChannelLike,
    data?: unknown,
    options: Options.RequestManyOptions = NO_OPTIONS,
  ) =>
    new PushStream<Message>(async (emit, stop) => {
      checkOptions('requestMany()', options, rules.requestManyRules);
      this.#lifecycle.checkSending();
      await new ReplyCollector(this.#requester, target, data, options).run(emit, stop);
    });

  respond: Bus['respond'] = async (
    target: ChannelLike,
    handler: Handler,
    options: Options.RespondOptions = NO_OPTIONS,
  ) => {
    checkArgument('The handler of respond()', handler, rule.function);
    checkOptions('respond()', options, rules.respondRules);
    const { connection } = this.#context;
    if (!connection.hasConnected) await connection.awaitFirstConnection(options.signal);
    const responder = new Responder(this.#context, this.#pipeline, target, handler, options);
    this.#lifecycle.add(responder.runner);
    await responder.open(options.signal);
    return start(responder.runner);
  };

  use: Bus['use'] = (middleware) => this.#context.middleware.use(middleware);

  on: Bus['on'] = (
    ...[name, listener]: ['state', (state: BusState) => unknown] | ['error', (error: MessagingError) => unknown]
  ) => {
    checkArgument('The name given to on()', name, rule.oneOf('state', 'error'));
    checkArgument('The listener given to on()', listener, rule.function);
    return name === 'state'
      ? this.#lifecycle.stateListeners.add(listener)
      : this.#context.reporter.listeners.add(listener);
  };

  status = (): BusStatus => {
    const { connection, sendQueue, counters } = this.#context;
    const capabilities = { ...connection.capabilities };
    extensionsByCapabilities.set(capabilities, this[EXTENSION]);
    return {
      state: this.#lifecycle.state,
      url: connection.adapter.url,
      clientId: connection.clientId,
      capabilities,
      subscriptions: [...this.#lifecycle.runners].map((runner) => runner.status()),
      counters: {
        ...counters,
        pendingPublishes: sendQueue.pending + (this.#forwarder?.pending ?? 0),
        pendingRequests: this.#requester.pending,
      },
    };
  };

  close: Bus['close'] = async (options = NO_OPTIONS) => {
    checkOptions('close()', options, rules.closeRules);
    const text = `The bus on ${this.#context.connection.adapter.url} is closed. Connect again for a new one.`;
    await this.#lifecycle.close(new MessagingError('CLOSED', text), options.timeout ?? CLOSE_TIMEOUT);
  };

  [Symbol.asyncDispose] = (): Promise<void> => this.close();
}

/** Lets an open runner's handlers run, and returns its public handle. */
function start(runner: ConsumerRunner, drainOnClose = false): Subscription {
  runner.start();
  const handle = closable((options) => runner.close(drainOnClose, options?.timeout));
  return { pattern: runner.spec.pattern, closed: runner.closed, ...handle };
}
