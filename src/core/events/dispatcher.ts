import { Condition, settlesWithin } from '../async/waiting.js';
import { MessagingError } from '../errors/messaging-error.js';
import { Reporter } from '../errors/reporter.js';
import { reasonOf } from '../errors/text.js';
import { describeEvent, type Posting, type TopicEvent } from './event.js';
import { History } from './history.js';
import { type EventInterceptor, interceptPost } from './interceptors.js';
import type { Office } from './mailbox.js';
import type { EventAdminOptions } from './options.js';
import { Receipt } from './receipt.js';
import { FALLBACK, HANDLER, MONITOR, type Route, Routes } from './routes.js';
import { Scheduler } from './scheduler.js';
import { Watchdog } from './watchdog.js';

/** The dispatcher behind each EventAdmin, for the parts of the library that users cannot import. */
export const dispatchers = new WeakMap<object, Dispatcher>();

/** Chooses an event's handlers and puts it in their mailboxes. */
export class Dispatcher implements Office {
  readonly scheduler = new Scheduler();
  readonly watchdog = new Watchdog();
  readonly routes = new Routes();
  readonly reporter: Reporter;
  readonly history: History;
  readonly defaults: Office['defaults'];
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

  count(change: 1 | -1): void {
    this.#unfinished += change;
    if (this.#unfinished === 0) this.#idle.check();
  }

  /** Throws `CLOSED` once `close()` has been called, or with `draining`, once it has finished. */
  checkOpen(draining = false): void {
    if (this.state === 'open' || (draining && this.state === 'closing')) return;
    throw new MessagingError('CLOSED', 'This EventAdmin is closed; make a new one.');
  }

  /** @param routes Those of the event's topic. */
  post(event: TopicEvent, routes: readonly Route[], receipt?: Receipt): void {
    if (this.interceptors.length === 0) {
      this.#dispatch(event, routes, receipt);
      return;
    }
    const arrive = (passed: TopicEvent) => this.#dispatch(passed, this.routes.match(passed.topic), receipt);
    interceptPost(this.interceptors, event, arrive, (work) => this.#follow(work, event, receipt));
  }

  /** Resolves, when every handler has finished, to their failures. These have been reported. */
  async send(event: TopicEvent, reentrant: boolean): Promise<MessagingError[]> {
    const receipt = new Receipt(reentrant);
    this.post(event, this.routes.match(event.topic), receipt);
    receipt.release();
    // Synchronous handlers have had their turn by then, and most are: that spares the watchdog its promises.
    await undefined;
    if (!receipt.finished) await this.watchdog.attend(receipt.done);
    return receipt.errors;
  }

  flush(): Promise<void> {
    return this.watchdog.attend(this.#idle.wait());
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
    this.watchdog.abandon();
    const text = `close() gave up on ${left} unfinished deliveries after ${timeout} ms; raise its timeout to wait longer.`;
    this.reporter.report(new MessagingError('TIMEOUT', text));
  }

  async #closeWhenIdle(): Promise<void> {
    // An event may be posted between the moment that all are idle and this code's learning of it.
    while (this.#unfinished > 0) await this.#idle.wait();
    this.state = 'closed';
  }

  #dispatch(event: TopicEvent, routes: readonly Route[], receipt: Receipt | undefined): void {
    this.checkOpen(true);
    const posting: Posting = { event, sequence: this.sequence++, time: Date.now(), handlers: 0 };
    this.history.add(posting);
    for (const route of routes) {
      const awaited = route.role === MONITOR ? undefined : receipt;
      if (!this.wants(route, posting, awaited)) continue;
      if (route.role === HANDLER) posting.handlers++;
      route.mailbox.offer(posting, route.call, awaited);
    }
  }

  wants({ mailbox, role, accepts }: Route, { event, handlers }: Posting, receipt?: Receipt): boolean {
    if (mailbox.state !== 'active' || (role === FALLBACK && handlers > 0)) return false;
    try {
      // A predicate is users' code, and may close the registration.
      return accepts === undefined || (accepts(event) && mailbox.state === 'active');
    } catch (thrown) {
      const error = this.#failed('A filter', event, thrown);
      receipt?.errors.push(error);
      return false;
    }
  }

  #follow(work: PromiseLike<unknown>, event: TopicEvent, receipt: Receipt | undefined): void {
    const end = (error?: MessagingError): void => {
      receipt?.release(error);
      this.count(-1);
    };
    receipt?.hold();
    this.count(1);
    Promise.resolve(work).then(
      () => end(),
      (thrown) => end(this.#failed('An interceptor', event, thrown)),
    );
  }

  #failed(who: string, event: TopicEvent, cause: unknown): MessagingError {
    const text = `${who} failed on ${describeEvent(event)}: ${reasonOf(cause)}.`;
    const error = new MessagingError('REJECTED', text, { cause });
    this.reporter.report(error);
    return error;
  }
}
