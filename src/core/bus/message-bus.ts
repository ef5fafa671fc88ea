import type { OutgoingPacket } from '../adapter/contract.js';
import type { ChannelLike } from '../channels/typed-channel.js';
import { MessagingError } from '../errors/messaging-error.js';
import { extensions, noteStatusCall, type SendListener } from '../extension.js';
import { checkArgument, checkOptions, rule } from '../options/check-options.js';
import { PushStream } from '../streams/push-stream.js';
import type { Bus, BusState, BusStatus, Handler, Subscription } from './bus.js';
import { closable } from './closable.js';
import type { BusContext } from './context.js';
import { createExtension } from './create-extension.js';
import { Lifecycle } from './lifecycle.js';
import type { Message } from './message.js';
import type { Middleware } from './middleware.js';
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

type Listener<T> = (value: T) => unknown;

const NO_OPTIONS = {};

/** Checks each call and passes it to the part that does the work. */
export class MessageBus implements Bus {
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
    this.#lifecycle = new Lifecycle(context, this.#pipeline, this.#requester, forwarder);
    extensions.set(this, createExtension(context, this.#lifecycle, this.#publish.bind(this)));
    // Bound, since `this` is another object in a call through a Proxy; and own, so that a spread copies them.
    const { constructor: _, ...methods } = Object.getOwnPropertyDescriptors(MessageBus.prototype);
    for (const [name, { value }] of Object.entries(methods)) Object.assign(this, { [name]: value.bind(this) });
  }

  /** Not bound, so that `await using` of a decorator calls the decorator's `close`. */
  readonly [Symbol.asyncDispose] = function (this: Bus): Promise<void> {
    return this.close();
  };

  publish(target: ChannelLike, data: unknown, options: Options.PublishOptions = NO_OPTIONS): Promise<void> {
    return this.#publish(target, data, options);
  }

  async #publish(
    target: ChannelLike,
    data: unknown,
    options: Options.PublishOptions,
    onSend?: SendListener,
  ): Promise<void> {
    checkOptions('publish()', options, rules.publishRules);
    this.#lifecycle.checkSending();
    const { channels, sendQueue, counters } = this.#context;
    const forwarder = options.delivery === 'at-most-once' ? undefined : this.#forwarder;
    const send = (packet: OutgoingPacket): Promise<void> => {
      const sent = (forwarder ?? sendQueue).send(packet, options.timeout, options.signal);
      onSend?.(packet, sent);
      return sent;
    };
    // Only `extension.publish` has a listener, and its callers pass data on.
    await this.#pipeline.run('event', target, channels.channel(target), data, options, send, onSend !== undefined);
    counters.published++;
  }

  async subscribe(
    target: ChannelLike,
    handler: Handler,
    options: Options.SubscribeOptions = NO_OPTIONS,
  ): Promise<Subscription> {
    checkArgument('The handler of subscribe()', handler, rule.function);
    checkOptions('subscribe()', options, rules.subscribeRules);
    const { connection } = this.#context;
    // Awaited only if it must be, so that a `close()` right after this call finds the subscription.
    if (!connection.hasConnected) await connection.awaitFirstConnection(options.signal);
    const { runner } = new Subscriber(this.#context, target, handler, options);
    await this.#lifecycle.add(runner).open(options.signal);
    return start(runner);
  }

  async stream(target: ChannelLike, options: Options.SubscribeOptions = NO_OPTIONS): Promise<PushStream<Message>> {
    checkOptions('stream()', options, rules.subscribeRules);
    const { connection } = this.#context;
    if (!connection.hasConnected) await connection.awaitFirstConnection(options.signal);
    const { runner, stream } = messageStream(this.#context, target, options);
    await this.#lifecycle.add(runner).open(options.signal);
    return stream;
  }

  async declare(target: ChannelLike, options: { group: string }): Promise<void> {
    checkOptions('declare()', options, { group: rules.groupRule });
    checkArgument('The option "group" of declare()', options?.group, rules.groupRule);
    this.#lifecycle.checkOpen();
    const { connection, channels } = this.#context;
    if (!connection.hasConnected) await connection.awaitFirstConnection();
    const pattern = channels.pattern(target);
    connection.require('durableGroups', 'declare()', 'On MQTT 5, connect with a stable "clientId"');
    await connection.withConnection((current) => current.declare(pattern, options.group));
  }

  request(target: ChannelLike, data?: unknown, options: Options.RequestOptions = NO_OPTIONS): Promise<Message> {
    try {
      checkOptions('request()', options, rules.requestRules);
      this.#lifecycle.checkSending();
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
      this.#lifecycle.checkSending();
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
    const { connection } = this.#context;
    if (!connection.hasConnected) await connection.awaitFirstConnection(options.signal);
    const responder = new Responder(this.#context, this.#pipeline, target, handler, options);
    this.#lifecycle.add(responder.runner);
    await responder.open(options.signal);
    return start(responder.runner);
  }

  use(middleware: Middleware): () => void {
    return this.#context.middleware.use(middleware);
  }

  on(...[name, listener]: ['state', Listener<BusState>] | ['error', Listener<MessagingError>]): () => void {
    checkArgument('The name given to on()', name, rule.oneOf('state', 'error'));
    checkArgument('The listener given to on()', listener, rule.function);
    if (name === 'state') return this.#lifecycle.stateListeners.add(listener);
    return this.#context.reporter.listeners.add(listener);
  }

  status(): BusStatus {
    const { connection, sendQueue, counters, reporter } = this.#context;
    noteStatusCall(this);
    return {
      state: this.#lifecycle.state,
      url: connection.adapter.url,
      clientId: connection.clientId,
      capabilities: { ...connection.capabilities },
      subscriptions: [...this.#lifecycle.runners].map((runner) => runner.status()),
      counters: {
        ...counters,
        ...reporter.counts,
        pendingPublishes: sendQueue.pending + (this.#forwarder?.pending ?? 0),
        pendingRequests: this.#requester.pending,
      },
    };
  }

  async close(options: Options.CloseOptions = NO_OPTIONS): Promise<void> {
    checkOptions('close()', options, rules.closeRules);
    const text = `The bus on ${this.#context.connection.adapter.url} is closed. Connect again for a new one.`;
    await this.#lifecycle.close(new MessagingError('CLOSED', text), options.timeout ?? CLOSE_TIMEOUT);
  }
}

/** Lets an open runner's handlers run, and returns its public handle. */
function start(runner: ConsumerRunner): Subscription {
  runner.start();
  const handle = closable((options) => runner.close(false, options?.timeout));
  return { pattern: runner.spec.pattern, closed: runner.closed, ...handle };
}
