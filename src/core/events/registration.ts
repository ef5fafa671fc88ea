import { onAbort } from '../async/waiting.js';
import { matches } from '../channels/matcher.js';
import { checkPattern } from '../channels/names.js';
import { type ChannelLike, patternOf } from '../channels/typed-channel.js';
import { MessagingError } from '../errors/messaging-error.js';
import { printable, quote } from '../errors/text.js';
import { predicateOf } from '../filters/predicate.js';
import { checkArgument, checkOptions, rule } from '../options/check-options.js';
import { type Binding, MONITOR, type Role } from './bindings.js';
import type { Dispatcher } from './dispatcher.js';
import type { PostedEvent, TopicEvent } from './event.js';
import { type Call, HandlerQueue, type QueueOwner } from './handler-queue.js';
import { interceptDelivery } from './interceptors.js';
import { changeRules, type EventHandlerOptions, type RegistrationChanges, type Topics } from './options.js';
import { typedHandler } from './typed-events.js';

/** A handler's subscription to an EventAdmin. */
export interface EventRegistration<C = ChannelLike> extends Disposable, AsyncDisposable {
  /** The patterns that it listens to. */
  readonly topics: readonly string[];
  /** A suspended handler gets no events; see `suspendAfter` and `overflow: 'fail'`. */
  readonly state: 'active' | 'suspended' | 'closed';
  /** How many events it has queued or is working on. */
  readonly pending: number;
  /** How many events were dropped from its queue without being delivered. */
  readonly dropped: number;
  /** Changes which later events it gets and how, and lifts a suspension. If it throws, nothing has changed. */
  update(changes?: RegistrationChanges<C>): void;
  /** Unsubscribes. The handler is not called again, even for queued events. Calling it twice is harmless. */
  close(): void;
}

/** What receives a registration's events: a handler, a stream, a monitor or a bridge. */
export interface RegistrationOwner extends QueueOwner {
  readonly role: Role;
  /** Its name in error messages, where it follows "The". */
  readonly name: string;
  handle(event: TopicEvent): unknown;
  /** Called instead of closing the registration when the EventAdmin closes. */
  onShutdown?(): void;
}

/** Validates the topics and options that select events, and compiles `filter` and `origin` into one predicate. */
export function compileSelection(topics: Topics, { filter, origin, ordered, concurrency }: EventHandlerOptions) {
  const targets: readonly ChannelLike[] = Array.isArray(topics) ? [...topics] : [topics];
  const patterns = targets.map(patternOf);
  for (const pattern of patterns) checkPattern(pattern);
  if (concurrency !== undefined && ordered !== false) {
    throw new MessagingError('INVALID_OPTION', 'The option "concurrency" needs "ordered: false".');
  }
  const test = predicateOf(filter, (compiled, { properties, topic }) => compiled(properties, topic));
  const accepts = origin
    ? (event: TopicEvent) => (origin === 'local') === (event.origin === undefined) && (!test || test(event))
    : test;
  return { targets, patterns: Object.freeze(patterns), accepts };
}

export class Registration implements EventRegistration {
  readonly #dispatcher: Dispatcher;
  readonly #owner: RegistrationOwner;
  readonly #queue: HandlerQueue;
  readonly #id: number;
  readonly #shutDown: () => void;
  readonly #removeAbortListener: (() => void) | undefined;
  #settings: EventHandlerOptions & { topics: Topics } = { topics: [] };
  #patterns: readonly string[] = [];
  #bindings: readonly Binding[] = [];

  /** Resolves when no event is queued or being handled. It is static so that users do not see it on the instance. */
  static drained(registration: Registration): Promise<void> {
    return registration.#queue.drained();
  }

  constructor(dispatcher: Dispatcher, topics: Topics, options: EventHandlerOptions, owner: RegistrationOwner) {
    const { replay, signal, ...settings } = options;
    dispatcher.checkOpen();
    signal?.throwIfAborted();
    this.#dispatcher = dispatcher;
    this.#owner = owner;
    this.#queue = new HandlerQueue(dispatcher, owner);
    this.#id = dispatcher.sequence++;
    this.#apply({ ...settings, topics });
    this.#shutDown = owner.onShutdown ?? (() => this.close());
    dispatcher.closedListeners.add(this.#shutDown);
    this.#removeAbortListener = signal && onAbort(signal, () => this.close());
    if (replay) this.#replay(replay);
  }

  get topics(): readonly string[] {
    return this.#patterns;
  }

  get state(): EventRegistration['state'] {
    return this.#queue.state;
  }

  get pending(): number {
    return this.#queue.pending;
  }

  get dropped(): number {
    return this.#queue.dropped;
  }

  update(changes: RegistrationChanges = {}): void {
    if (this.state === 'closed') throw new MessagingError('CLOSED', 'This registration is closed; subscribe again.');
    checkArgument('The argument of update()', changes, rule.object);
    const given = Object.entries(changes).flatMap(([name, value]) =>
      value === undefined ? [] : [[name, value ?? undefined]],
    );
    const settings = { ...this.#settings, ...Object.fromEntries(given) };
    if (settings.ordered !== false && changes.concurrency === undefined) settings.concurrency = undefined;
    checkOptions('update()', settings, changeRules);
    this.#apply(settings);
  }

  close(): void {
    this.#dispatcher.bindings.replace(this.#bindings, []);
    this.#bindings = [];
    this.#dispatcher.closedListeners.delete(this.#shutDown);
    this.#removeAbortListener?.();
    this.#queue.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.close();
  }

  #apply(settings: EventHandlerOptions & { topics: Topics }): void {
    const { targets, patterns, accepts } = compileSelection(settings.topics, settings);
    const { role, name } = this.#owner;
    const bindings = targets.map((target, index): Binding => {
      const call = this.#createCall(target);
      return { pattern: patternOf(target), role, registrationId: this.#id, index, queue: this.#queue, accepts, call };
    });
    this.#dispatcher.bindings.replace(this.#bindings, bindings);
    this.#bindings = bindings;
    this.#patterns = patterns;
    this.#settings = { ...settings, topics: targets };
    this.#queue.configure(`The ${printable(name)} of ${quote(patterns.join(', '))}`, settings);
  }

  #createCall(target: ChannelLike): Call {
    const dispatcher = this.#dispatcher;
    const { role, handle } = this.#owner;
    const receive = typedHandler(target, handle);
    if (role === MONITOR) return ({ event, time, handlers }) => receive(Object.freeze({ ...event, time, handlers }));
    return ({ event }) =>
      dispatcher.interceptors.length === 0
        ? receive(event)
        : interceptDelivery(dispatcher.interceptors, event, { topics: this.#patterns }, () => receive(event));
  }

  #replay(wanted: number | Date): void {
    const found: [PostedEvent, Binding][] = [];
    for (const posted of this.#dispatcher.history.read()) {
      if (wanted instanceof Date && posted.time < +wanted) continue;
      const binding = this.#bindings.find(({ pattern }) => matches(pattern, posted.event.topic));
      if (binding && this.#dispatcher.selects(binding, posted)) found.push([posted, binding]);
    }
    for (const [posted, { call }] of wanted instanceof Date ? found : found.slice(-wanted)) {
      if (this.state === 'active') this.#queue.enqueue(posted, call);
    }
  }
}
