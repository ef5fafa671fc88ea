import { Condition, isPromiseLike } from '../async/waiting.js';
import { type ErrorCode, hasCode, MessagingError } from '../errors/messaging-error.js';
import type { Reporter } from '../errors/reporter.js';
import { reasonOf } from '../errors/text.js';
import { describeEvent, type Posting, type TopicEvent } from './event.js';
import type { EventHandlerOptions } from './options.js';
import type { Receipt } from './receipt.js';
import type { Scheduler, Task } from './scheduler.js';
import type { Watchdog } from './watchdog.js';

const DEFAULT_TIMEOUT = 30_000;
const DEFAULT_MAX_PENDING = 100_000;
const DEFAULT_CONCURRENCY = 1000;

/** What the mailboxes of one EventAdmin share. */
export interface Office {
  readonly scheduler: Scheduler;
  readonly watchdog: Watchdog;
  readonly reporter: Reporter;
  readonly defaults: Pick<EventHandlerOptions, 'timeout' | 'maxPending'>;
  /** Counts deliveries to handlers as they are taken on and as they end. */
  count(change: 1 | -1): void;
}

/** How a mailbox's owner differs from an application's handler. */
export interface Conduct {
  /** Sent events keep their place in the queue, which is safe for an owner that never awaits `sendEvent`. */
  readonly inTurn?: boolean;
  /** Nobody here waits for it. A stream's consumer may be the very code that sends, flushes or closes. */
  readonly detached?: boolean;
  /** Takes the place of the report when the mailbox is suspended. */
  onSuspend?(error: MessagingError): void;
  /** Learns of each event that was queued and will not be delivered. */
  onDrop?(event: TopicEvent, error: MessagingError): void;
}

export type Call = (posting: Posting) => unknown;

/** A link of the queue. A list costs nothing while empty, where an array for each of many handlers would. */
interface Delivery {
  readonly posting: Posting;
  readonly call: Call;
  readonly receipt: Receipt | undefined;
  next: Delivery | undefined;
}

/** One handler's queue. Whatever the handler does, it costs only this queue. */
export class Mailbox implements Task {
  state: 'active' | 'suspended' | 'closed' = 'active';
  /** Events queued or being handled. */
  pending = 0;
  dropped = 0;
  readonly #office: Office;
  readonly #conduct: Conduct;
  /** Names the owner at the start of a sentence. */
  #name = '';
  #options: EventHandlerOptions = {};
  #concurrency = 1;
  #maxPending = 0;
  #timeout: number | undefined;
  #head: Delivery | undefined;
  #tail: Delivery | undefined;
  #queued = 0;
  #running = 0;
  /** Turns asked of the scheduler and not yet had. */
  #turns = 0;
  #failuresInARow = 0;
  #overflow: MessagingError | undefined;
  #drained: Condition | undefined;

  constructor(office: Office, conduct: Conduct) {
    this.#office = office;
    this.#conduct = conduct;
  }

  /** Applies options, and lifts a suspension. */
  configure(name: string, options: EventHandlerOptions): void {
    const { defaults } = this.#office;
    this.#name = name;
    this.#options = options;
    this.#concurrency = options.ordered === false ? (options.concurrency ?? DEFAULT_CONCURRENCY) : 1;
    this.#maxPending = options.maxPending ?? defaults.maxPending ?? DEFAULT_MAX_PENDING;
    this.#timeout = options.timeout ?? defaults.timeout;
    this.#failuresInARow = 0;
    this.state = 'active';
    this.#askForTurn();
  }

  offer(posting: Posting, call: Call, receipt?: Receipt): void {
    const { detached, inTurn } = this.#conduct;
    const awaited = detached && receipt?.reentrant ? undefined : receipt;
    const delivery: Delivery = { posting, call, receipt: awaited, next: undefined };
    awaited?.hold();
    this.pending++;
    if (!detached) this.#office.count(1);

    // The busy handler may be the one who sent this, directly or not, and nothing portable can tell.
    if (awaited?.reentrant && !inTurn && this.#running > 0) this.#bypass(delivery);
    else if (this.#queued < this.#maxPending) this.#push(delivery);
    else this.#shed(delivery);
  }

  turn(): void {
    this.#turns--;
    if (this.#head && this.#running < this.#concurrency) this.#run(this.#shift(), 1);
    this.#askForTurn();
  }

  drained(): Promise<void> {
    this.#drained ??= new Condition(() => this.pending === 0);
    return this.#office.watchdog.attend(this.#drained.wait());
  }

  close(): void {
    this.state = 'closed';
    if (this.#head) this.#dropAll(this.#unavailable());
  }

  #push(delivery: Delivery): void {
    if (this.#tail) this.#tail.next = delivery;
    else this.#head = delivery;
    this.#tail = delivery;
    this.#queued++;
    this.#askForTurn();
  }

  #shift(): Delivery {
    const delivery = this.#head as Delivery;
    this.#head = delivery.next;
    // A stalled delivery must not keep all that followed it in memory.
    delivery.next = undefined;
    if (--this.#queued === 0) this.#tail = this.#overflow = undefined;
    return delivery;
  }

  #askForTurn(): void {
    if (this.#queued <= this.#turns || this.#running >= this.#concurrency) return;
    this.#turns++;
    this.#office.scheduler.add(this);
  }

  /** Delivers beside the queue, without taking its slot. */
  #bypass(delivery: Delivery): void {
    const turn = () => (this.state === 'active' ? this.#run(delivery, 0) : this.#drop(delivery, this.#unavailable()));
    this.#office.scheduler.add({ turn });
  }

  #shed(newest: Delivery): void {
    const { overflow = 'discard-oldest' } = this.#options;
    const earlier = this.#overflow;
    const error =
      earlier ??
      this.#error(
        'OVERFLOW',
        `is ${this.#queued} events behind (overflow: '${overflow}'); speed it up or raise maxPending`,
      );
    let spare = newest;
    if (overflow !== 'discard-newest') this.#push(newest);
    if (overflow === 'discard-oldest') spare = this.#shift();
    if (overflow === 'fail') {
      this.#suspend(error);
    } else if (spare.receipt?.reentrant && !this.#conduct.inTurn) {
      this.#bypass(spare);
    } else {
      // One report until the queue has emptied: a report for each event would be a second flood.
      this.#overflow = error;
      if (!earlier) this.#reportLater(error);
      this.#drop(spare, error);
    }
  }

  #run(delivery: Delivery, slots: 0 | 1): void {
    const timeout = this.#timeout;
    // Reading the clock costs as much as a delivery, so code that blocks is timed only against a limit that was set.
    const start = timeout === undefined || timeout === Infinity ? undefined : performance.now();
    let error: MessagingError | undefined;
    this.#running += slots;
    try {
      const result = delivery.call(delivery.posting);
      const spent = start === undefined ? 0 : performance.now() - start;
      if (isPromiseLike(result)) {
        this.#follow(delivery, slots, result, timeout ?? DEFAULT_TIMEOUT, spent);
        return;
      }
      if (timeout !== undefined && spent > timeout) error = this.#overdue(delivery, timeout);
    } catch (thrown) {
      error = this.#threw(delivery, thrown);
    }
    this.#finish(delivery, slots, error);
  }

  #follow(delivery: Delivery, slots: 0 | 1, result: PromiseLike<unknown>, timeout: number, spent: number): void {
    const promise = Promise.resolve(result);
    const settle = (error?: MessagingError): void => {
      if (stopWatching()) this.#finish(delivery, slots, error);
      else if (error) this.#office.reporter.report(error);
    };
    const stopWatching = this.#office.watchdog.watch(Math.max(timeout - spent, 0), (abandoned) => {
      if (!abandoned) return settle(this.#overdue(delivery, timeout));
      // A stream outlives the close, and its consumer goes on to the rest of its queue.
      if (this.#conduct.detached) return;
      stopWatching();
      this.#running -= slots;
      this.#end(delivery, this.#unavailable());
    });
    promise.then(
      () => settle(spent > timeout ? this.#overdue(delivery, timeout) : undefined),
      (thrown) => settle(this.#threw(delivery, thrown)),
    );
  }

  #finish(delivery: Delivery, slots: 0 | 1, error: MessagingError | undefined): void {
    this.#running -= slots;
    if (error) {
      // A stream that its consumer has failed or closed has told that consumer.
      if (!this.#conduct.detached || this.state === 'active') this.#office.reporter.report(error);
      if (++this.#failuresInARow === this.#options.suspendAfter && this.state === 'active') {
        this.#suspend(this.#error(error.code, `failed ${this.#failuresInARow} times in a row`, error));
      }
    } else {
      this.#failuresInARow = 0;
    }
    this.#end(delivery, error);
    this.#askForTurn();
  }

  #suspend(cause: MessagingError): void {
    this.state = 'suspended';
    if (this.#conduct.onSuspend) {
      this.#conduct.onSuspend(cause);
    } else {
      const text = `${cause.message} It is suspended until update() is called on its registration.`;
      this.#reportLater(new MessagingError(cause.code, text, { cause: cause.cause }));
    }
    this.#dropAll(cause);
  }

  #dropAll(error: MessagingError): void {
    while (this.#head) this.#drop(this.#shift(), error);
  }

  #drop(delivery: Delivery, error: MessagingError): void {
    this.dropped++;
    this.#conduct.onDrop?.(delivery.posting.event, error);
    this.#end(delivery, error);
  }

  #end({ receipt }: Delivery, error: MessagingError | undefined): void {
    receipt?.release(error);
    if (--this.pending === 0) this.#drained?.check();
    if (!this.#conduct.detached) this.#office.count(-1);
  }

  /** A listener that posts from inside a post would put its event ahead of that one for the remaining handlers. */
  #reportLater(error: MessagingError): void {
    const office = this.#office;
    office.count(1);
    office.scheduler.add({
      turn() {
        office.reporter.report(error);
        office.count(-1);
      },
    });
  }

  #threw({ posting }: Delivery, thrown: unknown): MessagingError {
    const code = hasCode(thrown, 'VALIDATION') ? 'VALIDATION' : 'REJECTED';
    return this.#error(code, `failed on ${describeEvent(posting.event)}: ${reasonOf(thrown)}`, thrown);
  }

  #overdue({ posting }: Delivery, timeout: number): MessagingError {
    const text = `took over ${timeout} ms on ${describeEvent(posting.event)}; speed it up or raise its timeout`;
    return this.#error('TIMEOUT', text);
  }

  #unavailable(): MessagingError {
    return this.#error('CLOSED', `was ${this.state} before it had handled the event`);
  }

  #error(code: ErrorCode, what: string, cause?: unknown): MessagingError {
    return new MessagingError(code, `${this.#name} ${what}.`, { cause });
  }
}
