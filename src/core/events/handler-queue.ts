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

/** What the mailboxes of one EventAdmin share. */
export interface QueueContext {
  readonly batcher: MicrotaskBatcher;
  readonly timeouts: HandlerTimeouts;
  readonly reporter: Reporter;
  readonly defaults: Pick<EventHandlerOptions, 'timeout' | 'maxPending'>;
  /** Counts deliveries to handlers as they are taken on and as they end. */
  countUnfinished(change: 1 | -1): void;
}

/** How a mailbox's owner differs from an application's handler. */
export interface QueueOwner {
  /** Sent events keep their place in the queue, which is safe for an owner that never awaits `sendEvent`. */
  readonly strictOrder?: boolean;
  /** Nobody here waits for it. A stream's consumer may be the very code that sends, flushes or closes. */
  readonly detached?: boolean;
  /** Takes the place of the report when the mailbox is suspended. */
  onSuspend?(error: MessagingError): void;
  /** Learns of each event that was queued and will not be delivered. */
  onDrop?(event: TopicEvent, error: MessagingError): void;
}

export type Call = (posted: PostedEvent) => unknown;

/** A link of the queue. A list costs nothing while empty, where an array for each of many handlers would. */
interface QueueEntry {
  readonly posted: PostedEvent;
  readonly call: Call;
  readonly tracker: DeliveryTracker | undefined;
  next: QueueEntry | undefined;
}

/** One handler's queue. Whatever the handler does, it costs only this queue. */
export class HandlerQueue implements Task {
  state: 'active' | 'suspended' | 'closed' = 'active';
  /** Events queued or being handled. */
  pending = 0;
  dropped = 0;
  readonly #context: QueueContext;
  readonly #owner: QueueOwner;
  /** Names the owner at the start of a sentence. */
  #name = '';
  #options: EventHandlerOptions = {};
  #concurrency = 1;
  #maxPending = 0;
  #timeout: number | undefined;
  #head: QueueEntry | undefined;
  #tail: QueueEntry | undefined;
  #queued = 0;
  #running = 0;
  /** Turns asked of the scheduler and not yet had. */
  #scheduledRuns = 0;
  #failuresInARow = 0;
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
    const { detached, strictOrder: inTurn } = this.#owner;
    const awaited = detached && tracker?.reentrant ? undefined : tracker;
    const entry: QueueEntry = { posted, call, tracker: awaited, next: undefined };
    awaited?.hold();
    this.pending++;
    if (!detached) this.#context.countUnfinished(1);

    // The busy handler may be the one who sent this, directly or not, and nothing portable can tell.
    if (awaited?.reentrant && !inTurn && this.#running > 0) this.#bypass(entry);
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
    // A stalled delivery must not keep all that followed it in memory.
    entry.next = undefined;
    if (--this.#queued === 0) this.#tail = this.#overflowError = undefined;
    return entry;
  }

  #schedule(): void {
    if (this.#queued <= this.#scheduledRuns || this.#running >= this.#concurrency) return;
    this.#scheduledRuns++;
    this.#context.batcher.add(this);
  }

  /** Delivers beside the queue, without taking its slot. */
  #bypass(entry: QueueEntry): void {
    const turn = () => (this.state === 'active' ? this.#deliver(entry, 0) : this.#drop(entry, this.#closedError()));
    this.#context.batcher.add({ run: turn });
  }

  #handleOverflow(newest: QueueEntry): void {
    const { overflow = 'discard-oldest' } = this.#options;
    const earlier = this.#overflowError;
    const error =
      earlier ??
      this.#error(
        'OVERFLOW',
        `is ${this.#queued} events behind (overflow: '${overflow}'); speed it up or raise maxPending`,
      );
    let excess = newest;
    if (overflow !== 'discard-newest') this.#push(newest);
    if (overflow === 'discard-oldest') excess = this.#shift();
    if (overflow === 'fail') {
      this.#suspend(error);
    } else if (excess.tracker?.reentrant && !this.#owner.strictOrder) {
      this.#bypass(excess);
    } else {
      // One report until the queue has emptied: a report for each event would be a second flood.
      this.#overflowError = error;
      if (!earlier) this.#reportLater(error);
      this.#drop(excess, error);
    }
  }

  #deliver(entry: QueueEntry, slots: 0 | 1): void {
    const timeout = this.#timeout;
    // Reading the clock costs as much as a delivery, so code that blocks is timed only against a limit that was set.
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
      // A stream outlives the close, and its consumer goes on to the rest of its queue.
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
      // A stream that its consumer has failed or closed has told that consumer.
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

  #release({ tracker: receipt }: QueueEntry, error: MessagingError | undefined): void {
    receipt?.release(error);
    if (--this.pending === 0) this.#drained?.check();
    if (!this.#owner.detached) this.#context.countUnfinished(-1);
  }

  /** A listener that posts from inside a post would put its event ahead of that one for the remaining handlers. */
  #reportLater(error: MessagingError): void {
    const context = this.#context;
    context.countUnfinished(1);
    context.batcher.add({
      run() {
        context.reporter.report(error);
        context.countUnfinished(-1);
      },
    });
  }

  #handlerError({ posted: posting }: QueueEntry, thrown: unknown): MessagingError {
    const code = hasCode(thrown, 'VALIDATION') ? 'VALIDATION' : 'REJECTED';
    return this.#error(code, `failed on ${describeEvent(posting.event)}: ${reasonOf(thrown)}`, thrown);
  }

  #timeoutError({ posted: posting }: QueueEntry, timeout: number): MessagingError {
    const text = `took over ${timeout} ms on ${describeEvent(posting.event)}; speed it up or raise its timeout`;
    return this.#error('TIMEOUT', text);
  }

  #closedError(): MessagingError {
    return this.#error('CLOSED', `was ${this.state} before it had handled the event`);
  }

  #error(code: ErrorCode, what: string, cause?: unknown): MessagingError {
    return new MessagingError(code, `${this.#name} ${what}.`, { cause });
  }
}
