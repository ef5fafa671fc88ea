import { Condition, settlesWithin } from '../async/waiting.js';
import { MessagingError, wrapError } from '../errors/messaging-error.js';
import { Reporter } from '../errors/reporter.js';
import { type Binding, BindingTable, FALLBACK, HANDLER, MONITOR } from './bindings.js';
import { DeliveryTracker } from './delivery-tracker.js';
import { describeEvent, type PostedEvent, type TopicEvent } from './event.js';
import type { QueueContext } from './handler-queue.js';
import { HandlerTimeouts } from './handler-timeouts.js';
import { History } from './history.js';
import { type EventInterceptor, interceptPost } from './interceptors.js';
import { MicrotaskBatcher } from './microtask-batcher.js';
import type { EventAdminOptions } from './options.js';

/** Maps each EventAdmin to its dispatcher, so that the library can reach the dispatcher and users cannot. */
export const dispatchers = new WeakMap<object, Dispatcher>();

/** The engine behind an EventAdmin: it chooses each event's handlers and adds the event to their queues. */
export class Dispatcher implements QueueContext {
  readonly batcher = new MicrotaskBatcher();
  readonly timeouts = new HandlerTimeouts();
  readonly bindings = new BindingTable();
  readonly reporter: Reporter;
  readonly history: History;
  readonly defaults: QueueContext['defaults'];
  /** Replaced rather than mutated, so that an event in progress keeps the list that it started with. */
  interceptors: readonly EventInterceptor[] = [];
  callSites = false;
  /** Called when `close()` begins, before the queues drain. */
  readonly closingListeners = new Set<() => void>();
  /** Called when the queues have drained, or `close()` has timed out. */
  readonly closedListeners = new Set<() => void>();
  state: 'open' | 'closing' | 'closed' = 'open';
  /** The next sequence number, shared by events and registrations. */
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

  /** Throws `CLOSED` once `close()` has been called or, with `whileClosing`, only once it has finished. */
  checkOpen(whileClosing = false): void {
    if (this.state === 'open' || (whileClosing && this.state === 'closing')) return;
    throw new MessagingError('CLOSED', 'This EventAdmin is closed; make a new one.');
  }

  /** @param bindings The bindings that match the event's topic. */
  post(event: TopicEvent, bindings: readonly Binding[], tracker?: DeliveryTracker): void {
    if (this.interceptors.length === 0) {
      this.#dispatch(event, bindings, tracker);
      return;
    }
    const dispatch = (passed: TopicEvent) => this.#dispatch(passed, this.bindings.match(passed.topic), tracker);
    interceptPost(this.interceptors, event, dispatch, (work) => this.#awaitInterceptor(work, event, tracker));
  }

  /** Waits for every handler, and resolves to their failures, which have already been reported. */
  async send(event: TopicEvent, reentrant: boolean): Promise<MessagingError[]> {
    const tracker = new DeliveryTracker(reentrant);
    this.post(event, this.bindings.match(event.topic), tracker);
    tracker.release();
    // Most handlers are synchronous and have run after one microtask, which avoids the promises of `keepAliveUntil`.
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
    this.reporter.flush();
    if (left === 0) return;
    this.timeouts.abandonAll();
    const text = `close() gave up on ${left} unfinished deliveries after ${timeout} ms; raise its timeout to wait longer.`;
    this.reporter.report(new MessagingError('TIMEOUT', text));
  }

  async #closeWhenIdle(): Promise<void> {
    // A loop, because another event may be posted between the queues becoming idle and this function resuming.
    while (this.#unfinished > 0) await this.#idle.wait();
    this.state = 'closed';
  }

  #dispatch(event: TopicEvent, bindings: readonly Binding[], tracker: DeliveryTracker | undefined): void {
    this.checkOpen(true);
    const posted: PostedEvent = { event, sequence: this.sequence++, time: Date.now(), handlers: 0 };
    this.history.add(posted);
    for (const binding of bindings) {
      const awaited = binding.role === MONITOR ? undefined : tracker;
      if (!this.selects(binding, posted, awaited)) continue;
      if (binding.role === HANDLER) posted.handlers++;
      binding.queue.enqueue(posted, binding.call, awaited);
    }
  }

  selects({ queue, role, accepts }: Binding, { event, handlers }: PostedEvent, tracker?: DeliveryTracker): boolean {
    if (queue.state !== 'active' || (role === FALLBACK && handlers > 0)) return false;
    try {
      // Check the state again: the predicate is user code, and may have closed the registration.
      return accepts === undefined || (accepts(event) && queue.state === 'active');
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
    const error = wrapError(`${who} failed on ${describeEvent(event)}`, cause, 'REJECTED');
    this.reporter.report(error);
    return error;
  }
}
