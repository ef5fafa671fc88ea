import { Condition, settlesWithin } from '../async/waiting.js';
import { MessagingError } from '../errors/messaging-error.js';
import { Reporter } from '../errors/reporter.js';
import { reasonOf } from '../errors/text.js';
import { type Binding, BindingTable, FALLBACK, HANDLER, MONITOR } from './bindings.js';
import { DeliveryTracker } from './delivery-tracker.js';
import { describeEvent, type PostedEvent, type TopicEvent } from './event.js';
import type { QueueContext } from './handler-queue.js';
import { HandlerTimeouts } from './handler-timeouts.js';
import { History } from './history.js';
import { type EventInterceptor, interceptPost } from './interceptors.js';
import { MicrotaskBatcher } from './microtask-batcher.js';
import type { EventAdminOptions } from './options.js';

/** The dispatcher behind each EventAdmin, for the parts of the library that users cannot import. */
export const dispatchers = new WeakMap<object, Dispatcher>();

/** Chooses an event's handlers and puts it in their mailboxes. */
export class Dispatcher implements QueueContext {
  readonly batcher = new MicrotaskBatcher();
  readonly timeouts = new HandlerTimeouts();
  readonly bindings = new BindingTable();
  readonly reporter: Reporter;
  readonly history: History;
  readonly defaults: QueueContext['defaults'];
  /** Replaced, never changed, so that an event under way keeps the list that it began with. */
  interceptors: readonly EventInterceptor[] = [];
  callSites = false;
  /** Called when `close()` begins, before the queues drain. */
  readonly closingListeners = new Set<() => void>();
  /** Called when the queues have drained, or `close()` has timed out. */
  readonly closedListeners = new Set<() => void>();
  state: 'open' | 'closing' | 'closed' = 'open';
  /** Numbers events and registrations. */
  sequence = 0;
  #unfinished = 0;
  readonly #idle = new Condition(() => this.#unfinished === 0);

  constructor({ history = 100, logger, timeout, maxPending }: EventAdminOptions) {
    this.reporter = new Reporter(logger);
    this.history = new History(history);
    this.defaults = { timeout, maxPending };
  }

  countUnfinished(change: 1 | -1): void {
    this.#unfinished += change;
    if (this.#unfinished === 0) this.#idle.check();
  }

  /** Throws `CLOSED` once `close()` has been called, or with `draining`, once it has finished. */
  checkOpen(draining = false): void {
    if (this.state === 'open' || (draining && this.state === 'closing')) return;
    throw new MessagingError('CLOSED', 'This EventAdmin is closed; make a new one.');
  }

  /** @param bindings Those of the event's topic. */
  post(event: TopicEvent, bindings: readonly Binding[], tracker?: DeliveryTracker): void {
    if (this.interceptors.length === 0) {
      this.#dispatch(event, bindings, tracker);
      return;
    }
    const dispatch = (passed: TopicEvent) => this.#dispatch(passed, this.bindings.match(passed.topic), tracker);
    interceptPost(this.interceptors, event, dispatch, (work) => this.#awaitInterceptor(work, event, tracker));
  }

  /** Resolves, when every handler has finished, to their failures. These have been reported. */
  async send(event: TopicEvent, reentrant: boolean): Promise<MessagingError[]> {
    const tracker = new DeliveryTracker(reentrant);
    this.post(event, this.bindings.match(event.topic), tracker);
    tracker.release();
    // Synchronous handlers have had their turn by then, and most are: that spares the watchdog its promises.
    await undefined;
    if (!tracker.finished) await this.timeouts.keepAliveUntil(tracker.done);
    return tracker.errors;
  }

  flush(): Promise<void> {
    return this.timeouts.keepAliveUntil(this.#idle.wait());
  }

  async close(timeout: number): Promise<void> {
    this.state = 'closing';
    for (const stop of this.closingListeners) stop();
    await settlesWithin(this.#closeWhenIdle(), timeout);
    const left = this.#unfinished;
    this.state = 'closed';
    for (const end of this.closedListeners) end();
    this.history.clear();
    if (left === 0) return;
    this.timeouts.abandonAll();
    const text = `close() gave up on ${left} unfinished deliveries after ${timeout} ms; raise its timeout to wait longer.`;
    this.reporter.report(new MessagingError('TIMEOUT', text));
  }

  async #closeWhenIdle(): Promise<void> {
    // An event may be posted between the moment that all are idle and this code's learning of it.
    while (this.#unfinished > 0) await this.#idle.wait();
    this.state = 'closed';
  }

  #dispatch(event: TopicEvent, bindings: readonly Binding[], tracker: DeliveryTracker | undefined): void {
    this.checkOpen(true);
    const posted: PostedEvent = { event, sequence: this.sequence++, time: Date.now(), handlers: 0 };
    this.history.add(posted);
    for (const binding of bindings) {
      const awaited = binding.role === MONITOR ? undefined : tracker;
      if (!this.wants(binding, posted, awaited)) continue;
      if (binding.role === HANDLER) posted.handlers++;
      binding.queue.enqueue(posted, binding.call, awaited);
    }
  }

  wants(
    { queue: mailbox, role, accepts }: Binding,
    { event, handlers }: PostedEvent,
    tracker?: DeliveryTracker,
  ): boolean {
    if (mailbox.state !== 'active' || (role === FALLBACK && handlers > 0)) return false;
    try {
      // A predicate is users' code, and may close the registration.
      return accepts === undefined || (accepts(event) && mailbox.state === 'active');
    } catch (thrown) {
      const error = this.#reportFailure('A filter', event, thrown);
      tracker?.errors.push(error);
      return false;
    }
  }

  #awaitInterceptor(work: PromiseLike<unknown>, event: TopicEvent, tracker: DeliveryTracker | undefined): void {
    const end = (error?: MessagingError): void => {
      tracker?.release(error);
      this.countUnfinished(-1);
    };
    tracker?.hold();
    this.countUnfinished(1);
    Promise.resolve(work).then(
      () => end(),
      (thrown) => end(this.#reportFailure('An interceptor', event, thrown)),
    );
  }

  #reportFailure(who: string, event: TopicEvent, cause: unknown): MessagingError {
    const text = `${who} failed on ${describeEvent(event)}: ${reasonOf(cause)}.`;
    const error = new MessagingError('REJECTED', text, { cause });
    this.reporter.report(error);
    return error;
  }
}
