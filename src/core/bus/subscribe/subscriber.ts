import type { ConsumerSpec } from '../../adapter/contract.js';
import { Backoff } from '../../async/backoff.js';
import { abortable, isPromiseLike, sleep } from '../../async/waiting.js';
import type { ChannelLike, Params } from '../../channels/typed-channel.js';
import { hasCode, MessagingError } from '../../errors/messaging-error.js';
import { quote, reasonOf } from '../../errors/text.js';
import { predicateOf } from '../../filters/predicate.js';
import type { BusContext } from '../context.js';
import { type Acknowledger, type Message, ReceivedMessage } from '../message.js';
import type { SubscribeOptions } from '../options.js';
import { ConsumerRunner, defaultPrefetch } from './consumer-runner.js';
import { DeadLetters } from './dead-letters.js';
import { Dedupe } from './dedupe.js';
import type { InFlightMessage } from './in-flight-message.js';
import { type ReceiveConfig, receive, receiveConfig } from './pipeline.js';

/** Thrown by the library's own handlers when what they feed has gone: the message is not at fault, and stays with the broker. */
export const CONSUMER_GONE = Symbol('consumer gone');

/**
 * Marks a message of the library's own that cannot travel under `_patchbus/`, which a gateway's clients may not use.
 * No subscription passes it on, whatever its wildcards.
 */
export const PRIVATE_HEADER = 'patchbus-private';

const members = new WeakMap<BusContext, Set<Subscriber>>();

/** The open subscriptions of a bus that belong to a group. */
export function membersOf(context: BusContext, group: string): Subscriber[] {
  return [...(members.get(context) ?? [])].filter(
    ({ runner }) => runner.spec.group === group && !runner.leaving.aborted,
  );
}

/** One attempt's view of a job. */
class Attempt implements Acknowledger {
  /** Whether the message got past the middleware, the filter and `dedupe`. */
  handed = false;
  readonly #inFlight: InFlightMessage;
  readonly #subscriber: Subscriber;

  constructor(inFlight: InFlightMessage, subscriber: Subscriber) {
    this.#inFlight = inFlight;
    this.#subscriber = subscriber;
  }

  get signal(): AbortSignal {
    return this.#inFlight.signal;
  }

  ack(): void {
    void this.#subscriber.accept(this.#inFlight);
  }

  nack(requeue: boolean): void {
    this.#subscriber.refuse(this.#inFlight, requeue);
  }
}

/** The policy of one subscription: what is handled, retried, dead-lettered and acknowledged. */
export class Subscriber {
  readonly runner: ConsumerRunner;
  /** Hears of each job as its turn comes. */
  onStart: ((inFlight: InFlightMessage) => void) | undefined;
  readonly #context: BusContext;
  readonly #handler: (message: Message) => unknown;
  readonly #receiveConfig: ReceiveConfig;
  readonly #readParams: (channel: string) => Params;
  readonly #filter: ((message: Message) => boolean) | undefined;
  readonly #manual: boolean;
  readonly #retry: Backoff;
  readonly #deadLetters: DeadLetters | undefined;
  readonly #dedupe: Dedupe | undefined;

  constructor(
    context: BusContext,
    target: ChannelLike,
    handler: (message: Message) => unknown,
    options: SubscribeOptions,
    pipelined = false,
  ) {
    const spec = subscriberSpec(context, context.channels.pattern(target), options);
    const { filter, retry, dedupe } = options;
    this.#context = context;
    this.#handler = handler;
    this.#receiveConfig = receiveConfig('event', target, spec.pattern, spec.group);
    this.#readParams = context.channels.paramsReader(target);
    this.#filter = predicateOf(filter, (test, { data, channel }) => test(data, channel));
    this.#manual = options.ack === 'manual';
    const once = retry === false || (!retry && options.delivery === 'at-most-once');
    this.#retry = new Backoff(retry || {}, { attempts: once ? 1 : 3, maxDelay: 30_000 });
    this.#deadLetters = DeadLetters.of(context, spec.pattern, options);
    this.#dedupe = dedupe ? new Dedupe(dedupe) : undefined;
    this.runner = new ConsumerRunner(
      context,
      spec,
      { concurrency: options.concurrency ?? 1, pipelined },
      (inFlight) => {
        const { id, headers } = inFlight.delivery.packet;
        this.onStart?.(inFlight);
        if (inFlight.consumerSignal.aborted) return undefined;
        if (headers[PRIVATE_HEADER] !== undefined) return void inFlight.delivery.ack();
        return this.#dedupe && id !== undefined
          ? this.#dedupe.runExclusive(id, () => this.#run(inFlight))
          : this.#run(inFlight);
      },
    );
    if (spec.group === undefined) return;
    const all = members.get(context) ?? new Set();
    members.set(context, all.add(this));
    void this.runner.closed.then(() => all.delete(this));
  }

  /** Acknowledges a message that was handled. */
  accept(inFlight: InFlightMessage): Promise<void> | undefined {
    const first = !inFlight.settled;
    const ours = inFlight.settle();
    if (!first) return undefined;
    this.#context.counters.handled++;
    const { id } = inFlight.delivery.packet;
    // Remembered even if the broker has taken the message back: that is just when a second copy comes.
    if (this.#dedupe && id !== undefined) return this.runner.track(this.#remember(this.#dedupe, id, inFlight));
    if (ours) inFlight.delivery.ack();
    return undefined;
  }

  refuse(inFlight: InFlightMessage, requeue: boolean): void {
    if (!inFlight.settle()) return;
    if (!requeue) {
      void this.runner.track(this.#giveUp(inFlight, new MessagingError('REJECTED', 'The handler called nack().')));
      return;
    }
    // Without the delay, a handler that always refuses would spin.
    const again = sleep(this.#retry.after(inFlight.attempt), this.runner.leaving).then(() => {
      if (this.runner.leaving.aborted || inFlight.consumerSignal.aborted) return;
      if (inFlight.delivery.requeue) inFlight.delivery.requeue();
      else this.runner.repeat(inFlight);
    });
    void this.runner.track(again);
  }

  /** Stays synchronous for a synchronous handler that succeeds. */
  #run(inFlight: InFlightMessage): Promise<void> | undefined {
    try {
      return this.#attempt(inFlight, (thrown) => this.#recover(inFlight, thrown));
    } catch (thrown) {
      return this.#recover(inFlight, thrown);
    }
  }

  #attempt(inFlight: InFlightMessage, onFailure?: (thrown: unknown) => Promise<void>): Promise<void> | undefined {
    const { delivery } = inFlight;
    const attempt = new Attempt(inFlight, this);
    const params = this.#readParams(delivery.packet.channel);
    const message = new ReceivedMessage(delivery, this.#context.codecs, attempt, inFlight.attempt, params);
    const result = receive(this.#context, message, delivery.packet.body, this.#receiveConfig, () =>
      this.#offer(message, attempt),
    );
    if (!isPromiseLike(result)) return this.#conclude(inFlight, attempt);
    return Promise.resolve(result).then(() => this.#conclude(inFlight, attempt), onFailure);
  }

  #offer(message: Message, attempt: Attempt): unknown {
    if (this.#filter && !this.#filter(message)) return undefined;
    const handle = (): unknown => {
      attempt.handed = true;
      return this.#handler(message);
    };
    if (!this.#dedupe || message.id === undefined) return handle();
    return Promise.resolve(this.#dedupe.store.has(message.id)).then((seen) => (seen ? undefined : handle()));
  }

  #conclude(inFlight: InFlightMessage, { handed }: Attempt): Promise<void> | undefined {
    if (handed) return this.#manual ? undefined : this.accept(inFlight);
    if (inFlight.settle()) inFlight.delivery.ack();
    return undefined;
  }

  async #recover(inFlight: InFlightMessage, first: unknown): Promise<void> {
    const { runner } = this;
    let failure = first;
    for (let tries = 1; ; tries++) {
      if (failure === CONSUMER_GONE) return runner.leave();
      if (inFlight.consumerSignal.aborted) return;
      if (inFlight.settled) return this.#report(inFlight, failure, 'It was settled already');
      if (tries >= this.#retry.attempts || hasCode(failure, 'DECODE', 'VALIDATION', 'TOO_LARGE')) break;
      await this.#rest(inFlight, this.#retry.after(tries));
      if (inFlight.settled || inFlight.consumerSignal.aborted || (runner.leaving.aborted && runner.redelivered)) return;
      if (runner.leaving.aborted) break;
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

  /** Waits between attempts, but not for a subscription that is leaving or a message that the broker has back. */
  async #rest(inFlight: InFlightMessage, ms: number): Promise<void> {
    const over = new AbortController();
    await abortable(abortable(sleep(ms, over.signal), inFlight.consumerSignal), this.runner.leaving).catch(() =>
      over.abort(),
    );
  }

  async #giveUp(inFlight: InFlightMessage, failure: unknown): Promise<void> {
    this.#context.counters.failed++;
    const deadLetters = this.#deadLetters?.accepts(inFlight.delivery.packet) ? this.#deadLetters : undefined;
    const dropped = this.#deadLetters ? 'It is a dead letter already' : 'It is dropped; "deadLetter" would keep it';
    this.#report(inFlight, failure, deadLetters ? `It goes to ${quote(deadLetters.channel)}` : dropped);
    if (deadLetters) await deadLetters.send(inFlight, failure);
    else inFlight.delivery.ack();
  }

  async #remember({ store }: Dedupe, id: string, inFlight: InFlightMessage): Promise<void> {
    try {
      await store.add(id);
    } catch (cause) {
      const text = `The dedupe store did not take the id ${quote(id)}: ${reasonOf(cause)}. A repeat would be handled.`;
      this.#context.reporter.report(new MessagingError('REJECTED', text, { cause }));
    }
    if (!inFlight.consumerSignal.aborted) inFlight.delivery.ack();
  }

  #report({ delivery, attempt }: InFlightMessage, cause: unknown, fate: string): void {
    const own = hasCode(cause, 'DECODE', 'VALIDATION', 'TOO_LARGE');
    const lead = own ? '' : `The handler for ${quote(delivery.packet.channel)} failed on attempt ${attempt}: `;
    const text = `${lead}${reasonOf(cause)}. ${fate}.`;
    this.#context.reporter.report(new MessagingError(own ? cause.code : 'REJECTED', text, { cause }));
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
  return {
    role: 'subscriber',
    pattern,
    group,
    exclusive,
    from,
    prefetch,
    acknowledge,
    manual: options.ack === 'manual',
    memo: {},
  };
}
