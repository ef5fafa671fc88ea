import type { ConsumerSpec } from '../../adapter/contract.js';
import { Backoff } from '../../async/backoff.js';
import { abortable, isPromiseLike, sleep } from '../../async/waiting.js';
import type { ChannelLike } from '../../channels/typed-channel.js';
import { hasCode, MessagingError, wrapError } from '../../errors/messaging-error.js';
import { quote, reasonOf } from '../../errors/text.js';
import { predicateOf } from '../../filters/predicate.js';
import type { Handler } from '../bus.js';
import type { BusContext } from '../context.js';
import type { Message } from '../message.js';
import type { SubscribeOptions } from '../options.js';
import { PRIVATE_HEADER } from '../reserved-headers.js';
import { ConsumerRunner, defaultPrefetch } from './consumer-runner.js';
import { DeadLetters } from './dead-letters.js';
import { Dedupe } from './dedupe.js';
import type { InFlightMessage } from './in-flight-message.js';
import { ReceivePipeline } from './pipeline.js';
import { type Acknowledger, exactDataOf } from './received-message.js';

/** Thrown by the library's own handlers when their destination has closed. The message stays with the broker. */
export const CONSUMER_GONE = Symbol('consumer gone');

/** Failures that lie in the message itself, so that no retry could succeed. */
const isBadMessage = (failure: unknown): failure is MessagingError =>
  hasCode(failure, 'DECODE', 'VALIDATION', 'TOO_LARGE');

/** The policy of one subscription: what is handled, retried, dead-lettered and acknowledged. */
export class Subscriber implements Acknowledger {
  readonly runner: ConsumerRunner;
  readonly #context: BusContext;
  readonly #handler: Handler;
  readonly #pipeline: ReceivePipeline;
  readonly #filter: ((message: Message) => boolean) | undefined;
  readonly #manual: boolean;
  readonly #retry: Backoff;
  readonly #deadLetters: DeadLetters | undefined;
  readonly #dedupe: Dedupe | undefined;

  /** Checks the options, and starts nothing. */
  constructor(
    context: BusContext,
    target: ChannelLike,
    handler: Handler,
    options: SubscribeOptions,
    pipelined = false,
  ) {
    const pattern = context.channels.pattern(target);
    const spec = subscriberSpec(context, pattern, options);
    const { group, filter, retry, dedupe, concurrency = 1 } = options;
    this.#context = context;
    this.#handler = handler;
    this.#pipeline = new ReceivePipeline(context, target, { kind: 'event', pattern, group }, this);
    this.#filter = predicateOf(filter, (test, message) => test(exactDataOf(message), message.channel));
    this.#manual = options.ack === 'manual';
    const once = retry === false || (!retry && options.delivery === 'at-most-once');
    this.#retry = new Backoff(retry || {}, { attempts: once ? 1 : 3 });
    this.#deadLetters = DeadLetters.of(context, pattern, options);
    this.#dedupe = dedupe ? new Dedupe(dedupe) : undefined;
    this.runner = new ConsumerRunner(context, spec, { concurrency, pipelined }, (inFlight) => {
      const { id, headers } = inFlight.delivery.packet;
      if (headers[PRIVATE_HEADER] !== undefined) return void inFlight.delivery.ack();
      if (!this.#dedupe || id === undefined) return this.#run(inFlight);
      return this.#dedupe.runExclusive(id, () => this.#run(inFlight));
    });
  }

  ack(inFlight: InFlightMessage): Promise<void> | undefined {
    if (inFlight.settled) return undefined;
    const consumerLives = inFlight.settle();
    this.#context.counters.handled++;
    const { id } = inFlight.delivery.packet;
    // The id is stored even if the broker has taken the message back: that is exactly when a second copy comes.
    if (this.#dedupe && id !== undefined) return this.runner.track(this.#storeIdAndAck(this.#dedupe, id, inFlight));
    if (consumerLives) inFlight.delivery.ack();
    return undefined;
  }

  nack(inFlight: InFlightMessage, requeue: boolean): void {
    const { runner } = this;
    if (!inFlight.settle()) return;
    if (!requeue) {
      void runner.track(this.#giveUp(inFlight, new MessagingError('REJECTED', 'The handler called nack().')));
      return;
    }
    // Without the delay, a handler that always calls nack() would spin.
    const requeued = sleep(this.#retry.after(inFlight.attempt), runner.stopping).then(() => {
      if (runner.stopping.aborted || inFlight.consumerSignal.aborted) return;
      if (inFlight.delivery.requeue) inFlight.delivery.requeue();
      else runner.requeue(inFlight);
    });
    void runner.track(requeued);
  }

  /** Stays synchronous for a synchronous handler that succeeds. */
  #run(inFlight: InFlightMessage): Promise<void> | undefined {
    try {
      return this.#attempt(inFlight, (thrown) => this.#retryOrGiveUp(inFlight, thrown));
    } catch (thrown) {
      return this.#retryOrGiveUp(inFlight, thrown);
    }
  }

  #attempt(inFlight: InFlightMessage, onFailure?: (thrown: unknown) => Promise<void>): Promise<void> | undefined {
    let reachedHandler = false;
    const result = this.#pipeline.run(inFlight.delivery, inFlight, (message) => {
      if (this.#filter && !this.#filter(message)) return undefined;
      const handle = (): unknown => {
        reachedHandler = true;
        return this.#handler(message);
      };
      if (!this.#dedupe || message.id === undefined) return handle();
      return Promise.resolve(this.#dedupe.store.has(message.id)).then((seen) => (seen ? undefined : handle()));
    });
    if (!isPromiseLike(result)) return this.#succeed(inFlight, reachedHandler);
    return Promise.resolve(result).then(() => this.#succeed(inFlight, reachedHandler), onFailure);
  }

  /** A message that middleware, the filter or `dedupe` skipped is acknowledged, but does not count as handled. */
  #succeed(inFlight: InFlightMessage, reachedHandler: boolean): Promise<void> | undefined {
    if (reachedHandler) return this.#manual ? undefined : this.ack(inFlight);
    if (inFlight.settle()) inFlight.delivery.ack();
    return undefined;
  }

  async #retryOrGiveUp(inFlight: InFlightMessage, first: unknown): Promise<void> {
    const { stopping, redelivers } = this.runner;
    const { consumerSignal } = inFlight;
    let failure = first;
    for (let tries = 1; ; tries++) {
      if (failure === CONSUMER_GONE) return this.runner.stopDispatch();
      if (consumerSignal.aborted) return;
      if (inFlight.settled) return this.#report(inFlight, failure, 'It was settled already');
      if (tries >= this.#retry.attempts || isBadMessage(failure)) break;
      // The wait ends early if the subscription stops or the broker takes the message back.
      const timer = new AbortController();
      const delay = sleep(this.#retry.after(tries), timer.signal);
      await abortable(abortable(delay, consumerSignal), stopping).catch(() => timer.abort());
      if (inFlight.settled || consumerSignal.aborted || (stopping.aborted && redelivers)) return;
      if (stopping.aborted) break;
      inFlight.attempt++;
      this.#context.counters.retried++;
      try {
        return await this.#attempt(inFlight);
      } catch (thrown) {
        failure = thrown;
      }
    }
    if (inFlight.settle()) await this.#giveUp(inFlight, failure);
  }

  async #giveUp(inFlight: InFlightMessage, failure: unknown): Promise<void> {
    this.#context.counters.failed++;
    const deadLetters = this.#deadLetters?.accepts(inFlight.delivery.packet) ? this.#deadLetters : undefined;
    const dropped = this.#deadLetters ? 'It is a dead letter already' : 'It is dropped; "deadLetter" would keep it';
    this.#report(inFlight, failure, deadLetters ? `It goes to ${quote(deadLetters.channel)}` : dropped);
    if (deadLetters) await deadLetters.send(inFlight, failure);
    else inFlight.delivery.ack();
  }

  async #storeIdAndAck({ store }: Dedupe, id: string, inFlight: InFlightMessage): Promise<void> {
    try {
      await store.add(id);
    } catch (cause) {
      const text = `The dedupe store did not take the id ${quote(id)}`;
      this.#context.reporter.report(wrapError(text, cause, 'REJECTED', 'A repeat would be handled'));
    }
    if (!inFlight.consumerSignal.aborted) inFlight.delivery.ack();
  }

  #report({ delivery, attempt }: InFlightMessage, cause: unknown, outcome: string): void {
    const bad = isBadMessage(cause);
    const prefix = bad ? '' : `The handler for ${quote(delivery.packet.channel)} failed on attempt ${attempt}: `;
    const text = `${prefix}${reasonOf(cause)}. ${outcome}.`;
    this.#context.reporter.report(new MessagingError(bad ? cause.code : 'REJECTED', text, { cause }));
  }
}

/** Throws for options that contradict each other or that the broker lacks. */
function subscriberSpec({ connection }: BusContext, pattern: string, options: SubscribeOptions): ConsumerSpec {
  const { group, exclusive = false, from = 'latest', delivery, concurrency = 1 } = options;
  if (exclusive && group === undefined) {
    throw new MessagingError('INVALID_OPTION', 'The option "exclusive" picks one member of a group: set "group" too.');
  }
  if (group !== undefined) connection.require('groups', 'the option "group"');
  if (exclusive) connection.require('exclusive', 'the option "exclusive"');
  if (from === 'earliest') connection.require('replay', "from: 'earliest'");
  if (delivery === 'at-least-once') connection.require('confirms', 'at-least-once delivery');
  if (options.dedupe) connection.require('headers', 'the option "dedupe", which needs message ids');
  const prefetch = options.prefetch ?? defaultPrefetch(concurrency);
  const acknowledge = delivery !== 'at-most-once';
  const manual = options.ack === 'manual';
  return { role: 'subscriber', pattern, group, exclusive, from, prefetch, acknowledge, manual, memo: {} };
}
