import { Backoff } from '../../async/backoff.js';
import { abortable, isPromiseLike, sleep } from '../../async/waiting.js';
import type { ChannelLike } from '../../channels/typed-channel.js';
import { MessagingError } from '../../errors/messaging-error.js';
import { quote } from '../../errors/text.js';
import { predicateOf } from '../../filters/predicate.js';
import type { Handler } from '../bus.js';
import type { BusContext } from '../context.js';
import type { Message } from '../message.js';
import type { SubscribeOptions } from '../options.js';
import { ConsumerRunner, type RunnerOptions } from './consumer-runner.js';
import { Dedupe } from './dedupe.js';
import { DeliveryLimit } from './delivery-limit.js';
import { FailedMessages, isBadMessage } from './failed-messages.js';
import type { InFlightMessage, Progress } from './in-flight-message.js';
import { OverdueMessages } from './overdue-messages.js';
import { ReceivePipeline } from './pipeline.js';
import { type Acknowledger, exactDataOf } from './received-message.js';
import { SkippedMessages } from './skipped-messages.js';
import { subscriberSpec } from './subscriber-spec.js';

/** Thrown by the library's own handlers when their destination has closed. The message stays with the broker. */
export const CONSUMER_GONE = Symbol('consumer gone');

/** Thrown by the library's own handlers when the broker took the message back as they waited. It uses no attempt. */
export const INTERRUPTED = Symbol('interrupted');

/** How far an attempt got. `'waiting'`: for the outcome of another copy with the same id. */
type Reached = 'skipped' | 'waiting' | 'handler';

/** The policy of one subscription: what is handled, retried, dead-lettered and acknowledged. */
export class Subscriber implements Acknowledger {
  readonly runner: ConsumerRunner;
  readonly #context: BusContext;
  readonly #handler: Handler;
  readonly #pipeline: ReceivePipeline;
  readonly #filter: ((message: Message) => boolean) | undefined;
  readonly #manual: boolean;
  readonly #retry: Backoff;
  readonly #failed: FailedMessages;
  readonly #skipped: SkippedMessages;
  readonly #dedupe: Dedupe | undefined;
  readonly #limit: DeliveryLimit | undefined;
  readonly #overdue = new OverdueMessages();
  /** Those whose attempt has just found another copy of the message being handled. */
  readonly #waiting = new Set<InFlightMessage>();

  /** Checks the options, and starts nothing. */
  constructor(
    context: BusContext,
    target: ChannelLike,
    handler: Handler,
    options: SubscribeOptions,
    { pipelined, flush }: Pick<RunnerOptions, 'pipelined' | 'flush'> = {},
  ) {
    const pattern = context.channels.pattern(target);
    const spec = subscriberSpec(context, pattern, options);
    const { group, filter, retry, dedupe, maxDeliveries, concurrency = 1 } = options;
    this.#context = context;
    this.#handler = handler;
    this.#pipeline = new ReceivePipeline(context, target, { kind: 'event', pattern, group }, this);
    this.#filter = predicateOf(filter, (test, message) => test(exactDataOf(message), message.channel));
    this.#manual = options.ack === 'manual';
    const once = retry === false || (!retry && options.delivery === 'at-most-once');
    this.#retry = new Backoff(retry || {}, { attempts: once ? 1 : 3 });
    this.#failed = new FailedMessages(context, pattern, options);
    this.#skipped = new SkippedMessages(context, pattern);
    this.#dedupe = dedupe ? new Dedupe(dedupe, context.reporter) : undefined;
    this.#limit = maxDeliveries ? new DeliveryLimit(maxDeliveries, pipelined ? 1 : concurrency) : undefined;
    const onOverdue = (inFlight: InFlightMessage): void => this.#overdue.remember(inFlight);
    const settings = { concurrency, pipelined, flush, onOverdue };
    this.runner = new ConsumerRunner(context, spec, settings, (inFlight) => this.#dispatch(inFlight));
  }

  ack(inFlight: InFlightMessage): Promise<void> | undefined {
    if (inFlight.settled) return undefined;
    const consumerLives = inFlight.settle();
    this.#context.counters.handled++;
    if (inFlight.progress && !consumerLives) this.#noteLateSuccess(inFlight, inFlight.progress);
    // The id is stored even if the broker has taken the message back: that is exactly when a second copy comes.
    const stored = this.#dedupeOf(inFlight)?.add(inFlight);
    if (stored) return this.runner.track(stored.then(() => this.#ackIfOurs(inFlight)));
    if (consumerLives) inFlight.delivery.ack();
    return undefined;
  }

  nack(inFlight: InFlightMessage, requeue: boolean): void {
    if (inFlight.settled) return;
    const { runner } = this;
    const refusal = requeue ? undefined : new MessagingError('REJECTED', 'The handler called nack().');
    if (!inFlight.settle()) {
      // If the broker has taken the message back as overdue, its next delivery is given up.
      if (refusal && inFlight.progress) this.#noteFailure(inFlight, refusal, Number.POSITIVE_INFINITY);
      return;
    }
    const released = this.#dedupeOf(inFlight)?.release(inFlight, !requeue);
    if (released) void runner.track(released);
    // Without the delay, a handler that always calls nack() would spin.
    const requeued = () =>
      sleep(this.#retry.after(inFlight.attempt), runner.stopping).then(() => runner.requeue(inFlight));
    void runner.track(refusal ? this.#failed.giveUp(inFlight, refusal) : requeued());
  }

  #dispatch(inFlight: InFlightMessage): Promise<void> | undefined {
    if (this.#skipped.skipIfPrivate(inFlight)) return undefined;
    this.#overdue.restore(inFlight);
    if (inFlight.progress?.succeeded) return this.#skipped.skip(inFlight);
    if (!this.#limit) return this.#runAndRelease(inFlight);
    const failure = this.#limit.failureOf(inFlight);
    if (failure) return this.#giveUpUnseen(inFlight, failure);
    return this.#limit.schedule(inFlight, this.runner.stopping, () => this.#runAndRelease(inFlight));
  }

  /** For a message past `maxDeliveries`, unless `dedupe` knows that one of those deliveries has succeeded. */
  async #giveUpUnseen(inFlight: InFlightMessage, failure: MessagingError): Promise<void> {
    const dedupe = this.#dedupeOf(inFlight);
    // If the store fails, the message goes to the dead letters all the same.
    const verdict = await dedupe?.decide(inFlight, this.runner.stopping).catch(() => undefined);
    if (verdict === 'repeat') return this.#skipped.skip(inFlight);
    const what = `The message on ${quote(inFlight.delivery.packet.channel)} is given up`;
    if (verdict !== 'busy' && inFlight.settle()) await this.#failed.giveUp(inFlight, failure, what);
    await dedupe?.release(inFlight, true);
  }

  /** Runs the attempts, and then lets go of the message's id unless the application may still acknowledge it. */
  #runAndRelease(inFlight: InFlightMessage): Promise<void> | undefined {
    const dedupe = this.#dedupeOf(inFlight);
    if (!dedupe) return this.#run(inFlight);
    return Promise.resolve(this.#run(inFlight)).then(() => {
      if (this.#waiting.delete(inFlight)) return this.#stepAside(inFlight, dedupe);
      return this.#manual && !inFlight.settled
        ? dedupe.releaseOnAbort(inFlight)
        : dedupe.release(inFlight, inFlight.settled);
    });
  }

  /** Stays synchronous for a synchronous handler that succeeds. */
  #run(inFlight: InFlightMessage): Promise<void> | undefined {
    if (inFlight.progress?.failures) return this.#retryOrGiveUp(inFlight);
    try {
      return this.#attempt(inFlight, (thrown) => this.#retryOrGiveUp(this.#noteFailure(inFlight, thrown)));
    } catch (thrown) {
      return this.#retryOrGiveUp(this.#noteFailure(inFlight, thrown));
    }
  }

  #attempt(inFlight: InFlightMessage, onFailure?: (thrown: unknown) => Promise<void>): Promise<void> | undefined {
    let reached: Reached = 'skipped';
    const result = this.#pipeline.run(inFlight.delivery, inFlight, (message) => {
      if (this.#filter && !this.#filter(message)) return undefined;
      const handle = (): unknown => {
        reached = 'handler';
        inFlight.started = true;
        return this.#handler(message);
      };
      const dedupe = this.#dedupeOf(inFlight);
      if (!dedupe) return handle();
      // A message with a key keeps its place, unless the application may be waiting for more before it acknowledges.
      const inPlace = inFlight.key !== undefined && !this.#manual;
      return (inPlace ? dedupe.decide(inFlight, this.runner.stopping) : dedupe.check(inFlight)).then((verdict) => {
        if (verdict === 'busy') reached = 'waiting';
        return verdict === 'new' ? handle() : undefined;
      });
    });
    if (!isPromiseLike(result)) return this.#succeed(inFlight, reached);
    return Promise.resolve(result).then(() => this.#succeed(inFlight, reached), onFailure);
  }

  #succeed(inFlight: InFlightMessage, reached: Reached): Promise<void> | undefined {
    if (reached === 'handler') return this.#manual ? undefined : this.ack(inFlight);
    if (reached === 'waiting') this.#waiting.add(inFlight);
    else this.#skipped.skip(inFlight);
    return undefined;
  }

  /** Lets later messages pass while another copy of this one is handled. */
  #stepAside(inFlight: InFlightMessage, dedupe: Dedupe): void {
    const { runner } = this;
    const { delivery } = inFlight;
    const spare = (needed: boolean): void => {
      if (needed)
        runner.enqueue(runner.renew(inFlight, { packet: delivery.packet, native: delivery.native, ack: () => {} }));
      else this.#context.counters.skipped++;
    };
    if (!this.#manual) void runner.track(this.#waitForOtherCopy(inFlight, dedupe));
    else if (!dedupe.isCovered(inFlight, spare)) void this.#waitForOtherCopy(inFlight, dedupe);
    // The application may be waiting for a whole `prefetch` of messages, so a repeat must not take a place in it.
    else if (inFlight.settle()) delivery.ack();
  }

  /** If the store fails, the next attempt meets that again. */
  async #waitForOtherCopy(inFlight: InFlightMessage, dedupe: Dedupe): Promise<void> {
    const verdict = await dedupe.wait(inFlight, this.runner.stopping).catch(() => undefined);
    if (verdict === 'repeat') return this.#skipped.skip(inFlight);
    // It must not hold the id in the queue, where a message ahead of it may be waiting for that id.
    await dedupe.release(inFlight);
    if (verdict !== 'busy') this.runner.enqueue(inFlight);
  }

  /** A handler that watches its signal may have returned only because that aborted. `dedupe` takes it at its word. */
  #noteLateSuccess(inFlight: InFlightMessage, progress: Progress): void {
    if (inFlight.signalWasRead && !this.#dedupeOf(inFlight))
      this.#noteFailure(inFlight, inFlight.consumerSignal.reason);
    else progress.succeeded = true;
  }

  /** @param attempts How many attempts it uses up. */
  #noteFailure(inFlight: InFlightMessage, thrown: unknown, attempts = 1): InFlightMessage {
    if (thrown === INTERRUPTED) return inFlight;
    const progress = inFlight.ensureProgress();
    progress.failure = thrown;
    progress.failures += attempts;
    progress.attempt = inFlight.attempt;
    progress.retryAt = performance.now() + this.#retry.after(progress.failures);
    return inFlight;
  }

  async #retryOrGiveUp(inFlight: InFlightMessage): Promise<void> {
    const { stopping, redelivers } = this.runner;
    const { consumerSignal } = inFlight;
    const progress = inFlight.ensureProgress();
    for (;;) {
      const { failure, failures, retryAt } = progress;
      if (failure === CONSUMER_GONE) return this.runner.stopDispatch();
      if (consumerSignal.aborted) return;
      if (inFlight.settled) return this.#failed.reportLate(inFlight, failure);
      inFlight.attempt = progress.attempt;
      if (failures >= this.#retry.attempts || isBadMessage(failure)) break;
      // The wait ends early if the subscription stops or the broker takes the message back.
      const timer = new AbortController();
      const delay = sleep(Math.max(0, Math.ceil(retryAt - performance.now())), timer.signal);
      await abortable(abortable(delay, consumerSignal), stopping).catch(() => timer.abort());
      if (inFlight.settled || consumerSignal.aborted || (stopping.aborted && redelivers)) return;
      if (stopping.aborted) break;
      inFlight.attempt++;
      this.#context.counters.retried++;
      try {
        return await this.#attempt(inFlight);
      } catch (thrown) {
        this.#noteFailure(inFlight, thrown);
      }
    }
    if (inFlight.settle()) await this.#failed.giveUp(inFlight, progress.failure);
  }

  #dedupeOf({ delivery }: InFlightMessage): Dedupe | undefined {
    return delivery.packet.id === undefined ? undefined : this.#dedupe;
  }

  #ackIfOurs({ consumerSignal, delivery }: InFlightMessage): void {
    if (!consumerSignal.aborted) delivery.ack();
  }
}
