import { synchronous } from '../async/synchronous.js';
import { onAbort } from '../async/waiting.js';
import { checkChannel, checkPattern } from '../channels/names.js';
import { type ChannelLike, nameOf, patternOf } from '../channels/typed-channel.js';
import { hasCode, MessagingError, wrapError } from '../errors/messaging-error.js';
import { quote } from '../errors/text.js';
import { checkArgument, checkOptions, rule } from '../options/check-options.js';
import type { PushStream } from '../streams/push-stream.js';
import { FALLBACK, HANDLER, MONITOR, type Role } from './bindings.js';
import { Dispatcher, dispatchers } from './dispatcher.js';
import { type EventSourceLike, listen, type PublishFromOptions } from './emitters.js';
import type { EventHandler, EventOf, MonitoredEvent, TopicEvent } from './event.js';
import { checkedEvent, createEvent } from './event.js';
import { eventStream } from './event-stream.js';
import { callerOf, type EventInterceptor, interceptorRules } from './interceptors.js';
import type { EventAdminOptions, EventHandlerOptions, EventStreamOptions, MonitorOptions, Topics } from './options.js';
import { adminRules, handlerRules, monitorRules, streamRules } from './options.js';
import { type EventRegistration, Registration } from './registration.js';
import { isPlain } from './snapshot.js';
import { checkPosted, type PropertiesArgument } from './typed-events.js';

/**
 * Publish and subscribe inside one process, after OSGi's Event Admin and Typed Event services.
 *
 * @example
 * const events = new EventAdmin();
 * events.subscribe('orders/*', (event) => audit(event.topic, event.properties), { filter: '(amount>=100)' });
 * events.postEvent('orders/created', { amount: 120 });
 */
export class EventAdmin implements AsyncDisposable {
  readonly #dispatcher: Dispatcher;
  #closed: Promise<void> | undefined;

  constructor(options: EventAdminOptions = {}) {
    checkOptions('EventAdmin', options, adminRules);
    this.#dispatcher = new Dispatcher(options);
    dispatchers.set(this, this.#dispatcher);
  }

  /** Copies the properties, chooses the handlers and returns. Each gets the event later, in the order of posting. */
  postEvent<C extends ChannelLike>(topic: C, ...properties: PropertiesArgument<C>): void;
  postEvent(topic: ChannelLike, properties?: object): void {
    const dispatcher = this.#dispatcher;
    const name = nameOf(topic);
    const bindings = dispatcher.bindings.match(name);
    const event = createEvent(name, properties, undefined, dispatcher.callSites ? callerOf(new Error()) : undefined);
    const checking = checkPosted(topic, event);
    if (checking) {
      checking.catch(() => {});
      const text = `postEvent() cannot wait for the asynchronous schema of ${quote(name)}; use sendEvent().`;
      throw new MessagingError('UNSUPPORTED', text);
    }
    dispatcher.post(event, bindings);
  }

  /**
   * Resolves when every handler has finished, thrown or timed out; their failures are reported, not thrown. A handler
   * that is busy with another event gets this one immediately, so that handlers can send without deadlock.
   */
  sendEvent<C extends ChannelLike>(topic: C, ...properties: PropertiesArgument<C>): Promise<void>;
  async sendEvent(topic: ChannelLike, properties?: object): Promise<void> {
    const dispatcher = this.#dispatcher;
    const postedFrom = dispatcher.callSites ? callerOf(new Error()) : undefined;
    const event = checkedEvent(nameOf(topic), properties, undefined, postedFrom);
    const checking = checkPosted(topic, event);
    if (checking) await checking;
    await dispatcher.send(event, true);
  }

  /** Calls `handler` with each later matching event. If it throws, stalls or falls behind, others are not affected. */
  subscribe<C extends ChannelLike>(
    topics: Topics<C>,
    handler: EventHandler<EventOf<C>>,
    options: EventHandlerOptions = {},
  ): EventRegistration<C extends string ? ChannelLike : C> {
    checkOptions('subscribe()', options, handlerRules);
    return this.#register(HANDLER, topics, handler as EventHandler, options);
  }

  /**
   * The matching events as a stream. It counts as a handler from the moment that its consumer starts, but `sendEvent`,
   * `flush` and `close` do not wait for that consumer.
   *
   * @example
   * for await (const event of events.stream('orders/*')) console.log(event.topic);
   */
  stream<C extends ChannelLike>(topics: Topics<C>, options: EventStreamOptions = {}): PushStream<EventOf<C>> {
    checkOptions('stream()', options, streamRules);
    return eventStream(this.#dispatcher, HANDLER, topics, options);
  }

  /** All traffic as a stream, with each event's time and number of handlers. It does not count as a handler. */
  monitor(options: MonitorOptions = {}): PushStream<MonitoredEvent> {
    checkOptions('monitor()', options, monitorRules);
    return eventStream(this.#dispatcher, MONITOR, options.topics ?? '#', options);
  }

  /** Calls `handler` with each event for which no handler or stream was chosen. */
  onUnhandled(
    handler: EventHandler,
    options: EventHandlerOptions & { topics?: Topics<string> } = {},
  ): EventRegistration {
    checkOptions('onUnhandled()', options, { ...handlerRules, topics: rule.anything });
    return this.#register(FALLBACK, options.topics ?? '#', handler, options);
  }

  /**
   * Keeps a pattern's latest `count` events for `replay`, however busy other topics are. Returns a function to stop.
   *
   * @example
   * events.keepHistory('config/changed', 1);
   * events.subscribe('config/changed', apply, { replay: 1 });
   */
  keepHistory(topics: ChannelLike, count: number): () => void {
    const pattern = patternOf(topics);
    checkPattern(pattern);
    checkArgument('The count of keepHistory()', count, rule.integer(1));
    return this.#dispatcher.history.reserve(pattern, count);
  }

  /** Wraps later posts and deliveries. Returns a function that removes the interceptor. */
  intercept(interceptor: EventInterceptor): () => void {
    checkArgument('An interceptor', interceptor, rule.object);
    const { post, deliver, callSites } = interceptor;
    // A class instance may have fields of its own, so only a plain object is checked for misspelt hooks.
    checkOptions('intercept()', isPlain(interceptor) ? interceptor : { post, deliver, callSites }, interceptorRules);
    const entry = { post: post?.bind(interceptor), deliver: deliver?.bind(interceptor), callSites };
    const dispatcher = this.#dispatcher;
    const use = (interceptors: readonly EventInterceptor[]): void => {
      dispatcher.interceptors = interceptors;
      dispatcher.callSites = interceptors.some((one) => one.callSites);
    };
    use([...dispatcher.interceptors, entry]);
    return () => use(dispatcher.interceptors.filter((one) => one !== entry));
  }

  /**
   * Posts to `topic` whenever an `EventEmitter` or `EventTarget` fires `eventName`. Returns a function to stop.
   *
   * @example
   * events.publishFrom(process, 'warning', 'process/warning', { map: (error: Error) => ({ text: error.message }) });
   */
  publishFrom<C extends ChannelLike>(
    source: EventSourceLike,
    eventName: string | symbol,
    topic: C,
    options: PublishFromOptions<PropertiesArgument<NoInfer<C>>[0]> = {},
  ): () => void {
    const dispatcher = this.#dispatcher;
    checkOptions('publishFrom()', options, { map: rule.function, signal: rule.signal });
    const { signal } = options;
    const map = options.map && synchronous('map', options.map);
    const name = nameOf(topic);
    checkChannel(name);
    dispatcher.checkOpen();
    signal?.throwIfAborted();
    const unlisten = listen(source, eventName, (args, read) => {
      try {
        const properties = map ? map(...(args as never[])) : read(args);
        if (properties !== undefined) this.postEvent<string>(topic as string, properties as object);
      } catch (cause) {
        const code = hasCode(cause, 'VALIDATION', 'UNSUPPORTED') ? cause.code : 'REJECTED';
        dispatcher.reporter.report(wrapError(`publishFrom() could not post ${quote(name)}`, cause, code));
      }
    });
    const stop = (): void => {
      if (dispatcher.closingListeners.delete(stop)) unlisten();
      removeAbortListener?.();
    };
    dispatcher.closingListeners.add(stop);
    const removeAbortListener = signal && onAbort(signal, stop);
    return stop;
  }

  /** Listens for background failures, which otherwise go to the logger. Returns a function that stops listening. */
  on(name: 'error', listener: (error: MessagingError) => unknown): () => void {
    const expected = "'error'; for events, use subscribe()";
    checkArgument('The first argument of on()', name, { ...rule.oneOf('error'), expected });
    checkArgument('A listener', listener, rule.function);
    return this.#dispatcher.reporter.listeners.add(listener);
  }

  /** Resolves when every handler has finished its events, including those that handlers post meanwhile. */
  flush(): Promise<void> {
    return this.#dispatcher.flush();
  }

  /**
   * Lets handlers finish their events, for at most `timeout` (10 s), then closes every registration and ends the
   * streams. Until then events are still accepted, since handlers may post them. Calling it twice is harmless.
   */
  async close(options: { timeout?: number } = {}): Promise<void> {
    checkOptions('close()', options, { timeout: rule.delay });
    this.#closed ??= this.#dispatcher.close(options.timeout ?? 10_000);
    await this.#closed;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #register(role: Role, topics: Topics, handler: EventHandler, options: EventHandlerOptions): Registration {
    const isFunction = typeof handler === 'function';
    const expected = 'a function, or an object with the method handleEvent';
    checkArgument('A handler', isFunction ? handler : handler?.handleEvent, { ...rule.function, expected });
    const handle = isFunction ? handler : (event: TopicEvent) => handler.handleEvent(event);
    const name = isFunction && handler.name ? `handler ${handler.name}()` : 'handler';
    return new Registration(this.#dispatcher, topics, options, { role, name, handle });
  }
}
