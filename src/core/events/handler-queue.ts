import { Condition, isPromiseLike } from '../async/waiting.js';
import { type ErrorCode, hasCode, MessagingError } from '../errors/messaging-error.js';
import type { Reporter } from '../errors/reporter.js';
import { reasonOf } from '../errors/text.js';
import type { DeliveryTracker } from './delivery-tracker.js';
import { describeEvent, type PostedEvent, type TopicEvent } from './event.js';
import type { HandlerTimeouts } from './handler-timeouts.js';
import type { MicrotaskBatcher, Task } from './microtask-batcher.js';
import type { EventHandlerOptions } from './options.js';

const DEFAULT_TIMEOUT = 30_000;
const DEFAULT_MAX_PENDING = 100_000;
const DEFAULT_CONCURRENCY = 1000;
/** How many of a queue's overflows are reported before the rate limit applies. */
const OVERFLOWS_IN_FULL = 5;

/** What the handler queues of one EventAdmin share. */
export interface QueueContext {
  readonly batcher: MicrotaskBatcher;
  readonly timeouts: HandlerTimeouts;
  readonly reporter: Reporter;
  readonly defaults: Pick<EventHandlerOptions, 'timeout' | 'maxPending'>;
  /** Adjusts the number of unfinished deliveries, which `flush` and `close` wait for. */
  countUnfinished(change: 1 | -1): void;
}

/** The settings in which a stream or a bridge differs from an application's handler. */
export interface QueueOwner {
  /** Events from `sendEvent` never bypass the queue. This is safe only if the owner never awaits `sendEvent`. */
  readonly strictOrder?: boolean;
  /** `sendEvent`, `flush` and `close` do not wait for this queue, because a stream's consumer may be their caller. */
  readonly detached?: boolean;
  /** Called instead of reporting an error when the queue is suspended. */
  onSuspend?(error: MessagingError): void;
  /** Called for each queued event that is dropped. */
  onDrop?(event: TopicEvent, error: MessagingError): void;
}

export type Call = (posted: PostedEvent) => unknown;

/** A linked-list node. An empty list uses no memory, unlike an array, which matters when there are many handlers. */
interface QueueEntry {
  readonly posted: PostedEvent;
  readonly call: Call;
  readonly tracker: DeliveryTracker | undefined;
  next: QueueEntry | undefined;
}

/** One handler's queue. A handler that throws, stalls or falls behind affects only its own queue. */
export class HandlerQueue implements Task {
  state: 'active' | 'suspended' | 'closed' = 'active';
  /** Events queued or being handled. */
  pending = 0;
  dropped = 0;
  readonly #context: QueueContext;
  readonly #owner: QueueOwner;
  /** The owner's name, as the start of an error message. */
  #name = '';
  #options: EventHandlerOptions = {};
  #concurrency = 1;
  #maxPending = 0;
  #timeout: number | undefined;
  #head: QueueEntry | undefined;
  #tail: QueueEntry | undefined;
  #queued = 0;
  #running = 0;
  /** How many calls of `run` are waiting in the batcher. */
  #scheduledRuns = 0;
  #failuresInARow = 0;
  #overflows = 0;
  #overflowError: MessagingError | undefined;
  #drained: Condition | undefined;

  constructor(context: QueueContext, owner: QueueOwner) {
    this.#context = context;
    this.#owner = owner;
  }

  /** Applies options, and lifts a suspension. */
  configure(name: string, options: EventHandlerOptions): void {
    const { defaults } = this.#context;
    this.#name = name;
    this.#options = options;
    this.#concurrency = options.ordered === false ? (options.concurrency ?? DEFAULT_CONCURRENCY) : 1;
    this.#maxPending = options.maxPending ?? defaults.maxPending ?? DEFAULT_MAX_PENDING;
    this.#timeout = options.timeout ?? defaults.timeout;
    this.#failuresInARow = 0;
    this.state = 'active';
    this.#schedule();
  }

  enqueue(posted: PostedEvent, call: Call, tracker?: DeliveryTracker): void {
    const { detached, strictOrder } = this.#owner;
    const awaited = detached && tracker?.reentrant ? undefined : tracker;
    const entry: QueueEntry = { posted, call, tracker: awaited, next: undefined };
    awaited?.hold();
    this.pending++;
    if (!detached) this.#context.countUnfinished(1);

    // The busy handler may itself be awaiting this `sendEvent`, which cannot be detected portably: avoid a deadlock.
    if (awaited?.reentrant && !strictOrder && this.#running > 0) this.#bypass(entry);
    else if (this.#queued < this.#maxPending) this.#push(entry);
    else this.#handleOverflow(entry);
  }

  run(): void {
    this.#scheduledRuns--;
    if (this.#head && this.#running < this.#concurrency) this.#deliver(this.#shift(), 1);
    this.#schedule();
  }

  drained(): Promise<void> {
    this.#drained ??= new Condition(() => this.pending === 0);
    return this.#context.timeouts.keepAliveUntil(this.#drained.wait());
  }

  close(): void {
    this.state = 'closed';
    if (this.#head) this.#dropAll(this.#closedError());
  }

  #push(entry: QueueEntry): void {
    if (this.#tail) this.#tail.next = entry;
    else this.#head = entry;
    this.#tail = entry;
    this.#queued++;
    this.#schedule();
  }

  #shift(): QueueEntry {
    const entry = this.#head as QueueEntry;
    this.#head = entry.next;
    // Unlink it, or a stalled delivery would keep all later entries in memory.
    entry.next = undefined;
    if (--this.#queued === 0) this.#tail = this.#overflowError = undefined;
    return entry;
  }

  #schedule(): void {
    if (this.#queued <= this.#scheduledRuns || this.#running >= this.#concurrency) return;
    this.#scheduledRuns++;
    this.#context.batcher.add(this);
  }

  /** Delivers ahead of the queue, without using one of its concurrency slots. */
  #bypass(entry: QueueEntry): void {
    const run = () => (this.state === 'active' ? this.#deliver(entry, 0) : this.#drop(entry, this.#closedError()));
    this.#context.batcher.add({ run });
  }

  #handleOverflow(newest: QueueEntry): void {
    const { overflow = 'discard-oldest' } = this.#options;
    const first = this.#overflowError;
    const hint = 'speed it up or raise maxPending';
    const error =
      first ?? this.#error('OVERFLOW', `is ${this.#queued} events behind (overflow: '${overflow}'); ${hint}`);
    let excess = newest;
    if (overflow !== 'discard-newest') this.#push(newest);
    if (overflow === 'discard-oldest') excess = this.#shift();
    if (overflow === 'fail') {
      this.#suspend(error);
    } else if (excess.tracker?.reentrant && !this.#owner.strictOrder) {
      this.#bypass(excess);
    } else {
      // Report once until the queue has emptied, since a report for each event would flood the error listeners.
      this.#overflowError = error;
      if (!first) this.#reportLater(error, ++this.#overflows > OVERFLOWS_IN_FULL ? this.#name : undefined);
      this.#drop(excess, error);
    }
  }

  #deliver(entry: QueueEntry, slots: 0 | 1): void {
    const timeout = this.#timeout;
    // Reading the clock costs as much as a delivery, so synchronous code is timed only if a timeout was configured.
    const start = timeout === undefined || timeout === Infinity ? undefined : performance.now();
    let error: MessagingError | undefined;
    this.#running += slots;
    try {
      const result = entry.call(entry.posted);
      const spent = start === undefined ? 0 : performance.now() - start;
      if (isPromiseLike(result)) {
        this.#awaitResult(entry, slots, result, timeout ?? DEFAULT_TIMEOUT, spent);
        return;
      }
      if (timeout !== undefined && spent > timeout) error = this.#timeoutError(entry, timeout);
    } catch (thrown) {
      error = this.#handlerError(entry, thrown);
    }
    this.#finish(entry, slots, error);
  }

  #awaitResult(entry: QueueEntry, slots: 0 | 1, result: PromiseLike<unknown>, timeout: number, spent: number): void {
    const promise = Promise.resolve(result);
    const settle = (error?: MessagingError): void => {
      if (stopTimeout()) this.#finish(entry, slots, error);
      else if (error) this.#context.reporter.report(error);
    };
    const stopTimeout = this.#context.timeouts.start(Math.max(timeout - spent, 0), (abandoned) => {
      if (!abandoned) return settle(this.#timeoutError(entry, timeout));
      // `close()` timed out. A stream continues after that: its consumer still gets the rest of its queue.
      if (this.#owner.detached) return;
      stopTimeout();
      this.#running -= slots;
      this.#release(entry, this.#closedError());
    });
    promise.then(
      () => settle(spent > timeout ? this.#timeoutError(entry, timeout) : undefined),
      (thrown) => settle(this.#handlerError(entry, thrown)),
    );
  }

  #finish(entry: QueueEntry, slots: 0 | 1, error: MessagingError | undefined): void {
    this.#running -= slots;
    if (error) {
      // If a stream's consumer has failed or closed it, that consumer already knows, so do not report the error.
      if (!this.#owner.detached || this.state === 'active') this.#context.reporter.report(error);
      if (++this.#failuresInARow === this.#options.suspendAfter && this.state === 'active') {
        this.#suspend(this.#error(error.code, `failed ${this.#failuresInARow} times in a row`, error));
      }
    } else {
      this.#failuresInARow = 0;
    }
    this.#release(entry, error);
    this.#schedule();
  }

  #suspend(cause: MessagingError): void {
    this.state = 'suspended';
    if (this.#owner.onSuspend) {
      this.#owner.onSuspend(cause);
    } else {
      const text = `${cause.message} It is suspended until update() is called on its registration.`;
      this.#reportLater(new MessagingError(cause.code, text, { cause: cause.cause }));
    }
    this.#dropAll(cause);
  }

  #dropAll(error: MessagingError): void {
    while (this.#head) this.#drop(this.#shift(), error);
  }

  #drop(entry: QueueEntry, error: MessagingError): void {
    this.dropped++;
    this.#owner.onDrop?.(entry.posted.event, error);
    this.#release(entry, error);
  }

  #release({ tracker }: QueueEntry, error: MessagingError | undefined): void {
    tracker?.release(error);
    if (--this.pending === 0) this.#drained?.check();
    if (!this.#owner.detached) this.#context.countUnfinished(-1);
  }

  /** Deferred because an error listener may post, and its event would overtake the one that is being dispatched. */
  #reportLater(error: MessagingError, key?: string): void {
    const context = this.#context;
    context.countUnfinished(1);
    context.batcher.add({
      run() {
        context.reporter.report(error, { key });
        context.countUnfinished(-1);
      },
    });
  }

  #handlerError({ posted }: QueueEntry, thrown: unknown): MessagingError {
    const code = hasCode(thrown, 'VALIDATION') ? 'VALIDATION' : 'REJECTED';
    return this.#error(code, `failed on ${describeEvent(posted.event)}: ${reasonOf(thrown)}`, thrown);
  }

  #timeoutError({ posted }: QueueEntry, timeout: number): MessagingError {
    const text = `took over ${timeout} ms on ${describeEvent(posted.event)}; speed it up or raise its timeout`;
    return this.#error('TIMEOUT', text);
  }

  #closedError(): MessagingError {
    return this.#error('CLOSED', `was ${this.state} before it had handled the event`);
  }

  #error(code: ErrorCode, what: string, cause?: unknown): MessagingError {
    return new MessagingError(code, `${this.#name} ${what}.`, { cause });
  }
}
