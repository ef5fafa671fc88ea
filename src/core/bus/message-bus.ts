import type { Adapter, Packet } from '../adapter/contract.js';
import { deferred, settlesWithin } from '../async/waiting.js';
import { type ChannelLike, isTyped } from '../channels/typed-channel.js';
import { MessagingError } from '../errors/messaging-error.js';
import { Listeners } from '../errors/reporter.js';
import { checkArgument, checkOptions, rule } from '../options/check-options.js';
import { PushStream } from '../streams/push-stream.js';
import type { Bus, BusState, BusStatus, Handler, Subscription } from './bus.js';
import { type LinkChange, RELEASE_TIMEOUT } from './connection/reconnecting-connection.js';
import { Core } from './context.js';
import type { Message } from './message.js';
import type { Middleware } from './middleware.js';
import * as rules from './option-rules.js';
import type * as Options from './options.js';
import { Courier } from './outbox/forwarder.js';
import { Composer } from './publish/pipeline.js';
import { Gathering } from './request/reply-collector.js';
import { Requester } from './request/requester.js';
import { Responder } from './request/responder.js';
import { CLOSE_TIMEOUT, type Intake } from './subscribe/consumer-runner.js';
import { MessageStream } from './subscribe/message-stream.js';
import { Subscriber } from './subscribe/subscriber.js';

const NO_OPTIONS = {};
const UNTYPED = { data: undefined, template: undefined };

type Observer = (packet: Packet, sent: Promise<void>) => void;

/** Connects an adapter and returns its bus. The options have been checked. */
export async function openBus(adapter: Adapter, options: Options.ConnectOptions = NO_OPTIONS): Promise<Bus> {
  const core = new Core(adapter, options);
  const courier = options.outbox && new Courier(core, options.outbox);
  const bus = new MessageBus(core, courier);
  try {
    await core.link.open(courier !== undefined);
  } catch (error) {
    await courier?.close(error as MessagingError);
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
  readonly #core: Core;
  readonly #courier: Courier | undefined;
  readonly #composer: Composer;
  readonly #requester: Requester;
  readonly #intakes = new Set<Intake>();
  readonly #stateListeners: Listeners<BusState>;
  readonly #outOfTime = deferred();
  readonly #closed = deferred();
  #state: BusState = 'connected';
  #closeReason: MessagingError | undefined;

  constructor(core: Core, courier: Courier | undefined) {
    this.#core = core;
    this.#courier = courier;
    this.#composer = new Composer(core);
    this.#requester = new Requester(core, this.#composer);
    this.#stateListeners = new Listeners((thrown) => core.reporter.listenerThrew(thrown));
    core.link.changes.add((change) => this.#follow(change));
  }

  /** The inside of a bus, for the library's own layers that work on packets. */
  static coreOf(bus: Bus): Core {
    if (bus instanceof MessageBus) return bus.#core;
    throw new MessagingError('INVALID_OPTION', 'Expected a bus, as connect() resolves with.');
  }

  /** Makes an intake part of the bus: `status()` lists it, and `close()` drains it. Throws if the bus is closed. */
  static adopt(bus: Bus, intake: Intake): Intake {
    return (bus as unknown as MessageBus).#adopt(intake);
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
    const { addresses, sender, counters } = this.#core;
    const channel = addresses.channel(target);
    const { data: schema, template } = isTyped(target) ? target : UNTYPED;
    const courier = options.delivery === 'at-most-once' ? undefined : this.#courier;
    await this.#composer.compose({ kind: 'event', channel, template, data, schema, options }, (packet) => {
      const sent = (courier ?? sender).send(packet, options.timeout, options.signal);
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
    if (!this.#core.link.known) await this.#core.meetBroker(options.signal);
    const { intake } = new Subscriber(this.#core, target, handler, options);
    await this.#adopt(intake).open(options.signal);
    return started(intake);
  }

  async stream(target: ChannelLike, options: Options.SubscribeOptions = NO_OPTIONS): Promise<PushStream<Message>> {
    checkOptions('stream()', options, rules.subscribeRules);
    if (!this.#core.link.known) await this.#core.meetBroker(options.signal);
    const { intake, stream } = new MessageStream(this.#core, target, options);
    await this.#adopt(intake).open(options.signal);
    return stream;
  }

  async declare(target: ChannelLike, options: { group: string }): Promise<void> {
    checkOptions('declare()', options, { group: rules.groupRule });
    checkArgument('The option "group" of declare()', options?.group, rules.groupRule);
    this.#checkOpen();
    const core = this.#core;
    if (!core.link.known) await core.meetBroker();
    const pattern = core.addresses.pattern(target);
    core.link.require('durableGroups', 'declare()', 'On MQTT 5, connect with a stable "clientId"');
    await core.setUp((connection) => connection.declare(pattern, options.group));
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
      await new Gathering(this.#requester, target, data, options).pour(emit, stop);
    });
  }

  async respond(
    target: ChannelLike,
    handler: Handler,
    options: Options.RespondOptions = NO_OPTIONS,
  ): Promise<Subscription> {
    checkArgument('The handler of respond()', handler, rule.function);
    checkOptions('respond()', options, rules.respondRules);
    if (!this.#core.link.known) await this.#core.meetBroker(options.signal);
    const responder = new Responder(this.#core, this.#composer, target, handler, options);
    this.#adopt(responder.intake);
    await responder.open(options.signal);
    return started(responder.intake);
  }

  use(middleware: Middleware): () => void {
    return this.#core.middleware.use(middleware);
  }

  on(name: 'state' | 'error', listener: (value: unknown) => unknown): () => void {
    checkArgument('The name given to on()', name, rule.oneOf('state', 'error'));
    checkArgument('The listener given to on()', listener, rule.function);
    return (name === 'state' ? this.#stateListeners : this.#core.reporter.listeners).add(listener);
  }

  status(): BusStatus {
    const { link, sender, counters } = this.#core;
    return {
      state: this.#state,
      url: link.adapter.url,
      clientId: link.clientId,
      capabilities: { ...link.capabilities },
      subscriptions: [...this.#intakes].map((intake) => intake.status()),
      counters: {
        ...counters,
        pendingPublishes: sender.pending + (this.#courier?.pending ?? 0),
        pendingRequests: this.#requester.pending,
      },
    };
  }

  async close(options: Options.CloseOptions = NO_OPTIONS): Promise<void> {
    checkOptions('close()', options, rules.closeRules);
    const text = `The bus on ${this.#core.link.adapter.url} is closed. Connect again for a new one.`;
    await this.#close(new MessagingError('CLOSED', text), options.timeout ?? CLOSE_TIMEOUT);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(reason: MessagingError, timeout: number): Promise<void> {
    const first = !this.#closeReason;
    this.#closeReason ??= reason;
    const intakes = [...this.#intakes];
    // A second call may bring the deadline forward.
    for (const intake of intakes) void intake.close(true, timeout);
    const timer = setTimeout(this.#outOfTime.resolve, timeout);
    if (first) void this.#shutDown(intakes, reason);
    await this.#closed.promise;
    clearTimeout(timer);
  }

  async #shutDown(intakes: readonly Intake[], reason: MessagingError): Promise<void> {
    const { sender, link, inboxes, backlogs } = this.#core;
    const inTime = (work: Promise<unknown>): Promise<unknown> => Promise.race([work, this.#outOfTime.promise]);
    this.#setState('closing');
    await Promise.all(intakes.map((intake) => intake.closed));
    await inTime(Promise.all([...backlogs].map((backlog) => backlog.drained())));
    await inTime(this.#requester.idle.wait());
    this.#requester.failAll(reason);
    await inTime(this.#composer.idle.wait());
    if (this.#courier) {
      await inTime(this.#courier.drained());
      await settlesWithin(this.#courier.close(reason), RELEASE_TIMEOUT);
    }
    await inTime(sender.empty.wait());
    sender.close(reason);
    await inTime(inboxes.close());
    await link.close(reason);
    this.#setState('closed');
    this.#closed.resolve();
  }

  #follow(change: LinkChange): void {
    if (change.state === 'failed') {
      const { error } = change;
      this.#core.reporter.report(error);
      this.#requester.failAll(error);
      this.#core.sender.close(error);
      void this.#close(new MessagingError('CLOSED', error.message, { cause: error }), 0);
    } else if (!this.#closeReason) {
      if (change.state === 'connected' && this.#state === 'reconnecting') this.#core.counters.reconnects++;
      this.#setState(change.state);
    }
  }

  #setState(state: BusState): void {
    if (state === this.#state) return;
    this.#state = state;
    this.#stateListeners.emit(state);
  }

  #adopt(intake: Intake): Intake {
    this.#checkOpen();
    this.#intakes.add(intake);
    intake.closed.then(() => this.#intakes.delete(intake));
    return intake;
  }

  #checkOpen(): void {
    if (this.#closeReason) throw this.#closeReason;
  }

  /** While the bus drains, a handler that is still running may publish and ask. */
  #checkSending(): void {
    if (!this.#closeReason) return;
    for (const { busy } of [...this.#intakes, ...this.#core.backlogs]) if (busy) return;
    throw this.#closeReason;
  }
}

function started(intake: Intake): Subscription {
  intake.start();
  const close = async (options?: Options.CloseOptions): Promise<void> => {
    checkOptions('close()', options, rules.closeRules);
    await intake.close(false, options?.timeout);
  };
  return { pattern: intake.spec.pattern, closed: intake.closed, close, [Symbol.asyncDispose]: () => close() };
}
