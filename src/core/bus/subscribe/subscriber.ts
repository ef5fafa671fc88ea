import type { ConsumerSpec } from '../../adapter/contract.js';
import { Backoff } from '../../async/backoff.js';
import { abortable, isPromiseLike, sleep } from '../../async/waiting.js';
import type { ChannelLike, Params } from '../../channels/typed-channel.js';
import { hasCode, MessagingError } from '../../errors/messaging-error.js';
import { quote, reasonOf } from '../../errors/text.js';
import { predicateOf } from '../../filters/predicate.js';
import type { Core } from '../context.js';
import { type Message, ReceivedMessage, type Settler } from '../message.js';
import type { SubscribeOptions } from '../options.js';
import { defaultPrefetch, Intake } from './consumer-runner.js';
import { DeadLetters } from './dead-letters.js';
import { Dedupe } from './dedupe.js';
import type { Job } from './in-flight-message.js';
import { type Reception, receive, receptionOf } from './pipeline.js';

/** Thrown by the library's own handlers when what they feed has gone: the message is not at fault, and stays with the broker. */
export const CONSUMER_GONE = Symbol('consumer gone');

/**
 * Marks a message of the library's own that cannot travel under `_patchbus/`, which a gateway's clients may not use.
 * No subscription passes it on, whatever its wildcards.
 */
export const PRIVATE_HEADER = 'patchbus-private';

const members = new WeakMap<Core, Set<Subscriber>>();

/** The open subscriptions of a bus that belong to a group. */
export function membersOf(core: Core, group: string): Subscriber[] {
  return [...(members.get(core) ?? [])].filter(({ intake }) => intake.spec.group === group && !intake.leaving.aborted);
}

/** One attempt's view of a job. */
class Attempt implements Settler {
  /** Whether the message got past the middleware, the filter and `dedupe`. */
  handed = false;
  readonly #job: Job;
  readonly #subscriber: Subscriber;

  constructor(job: Job, subscriber: Subscriber) {
    this.#job = job;
    this.#subscriber = subscriber;
  }

  get signal(): AbortSignal {
    return this.#job.signal;
  }

  ack(): void {
    void this.#subscriber.accept(this.#job);
  }

  nack(requeue: boolean): void {
    this.#subscriber.refuse(this.#job, requeue);
  }
}

/** The policy of one subscription: what is handled, retried, dead-lettered and acknowledged. */
export class Subscriber {
  readonly intake: Intake;
  /** Hears of each job as its turn comes. */
  onStart: ((job: Job) => void) | undefined;
  readonly #core: Core;
  readonly #handler: (message: Message) => unknown;
  readonly #reception: Reception;
  readonly #readParams: (channel: string) => Params;
  readonly #filter: ((message: Message) => boolean) | undefined;
  readonly #manual: boolean;
  readonly #retry: Backoff;
  readonly #deadLetters: DeadLetters | undefined;
  readonly #dedupe: Dedupe | undefined;

  constructor(
    core: Core,
    target: ChannelLike,
    handler: (message: Message) => unknown,
    options: SubscribeOptions,
    pipelined = false,
  ) {
    const spec = subscriberSpec(core, core.addresses.pattern(target), options);
    const { filter, retry, dedupe } = options;
    this.#core = core;
    this.#handler = handler;
    this.#reception = receptionOf('event', target, spec.pattern, spec.group);
    this.#readParams = core.addresses.paramsReader(target);
    this.#filter = predicateOf(filter, (test, { data, channel }) => test(data, channel));
    this.#manual = options.ack === 'manual';
    const once = retry === false || (!retry && options.delivery === 'at-most-once');
    this.#retry = new Backoff(retry || {}, { attempts: once ? 1 : 3, maxDelay: 30_000 });
    this.#deadLetters = DeadLetters.of(core, spec.pattern, options);
    this.#dedupe = dedupe ? new Dedupe(dedupe) : undefined;
    this.intake = new Intake(core, spec, { concurrency: options.concurrency ?? 1, pipelined }, (job) => {
      const { id, headers } = job.delivery.packet;
      this.onStart?.(job);
      if (job.lease.aborted) return undefined;
      if (headers[PRIVATE_HEADER] !== undefined) return void job.delivery.ack();
      return this.#dedupe && id !== undefined ? this.#dedupe.alone(id, () => this.#run(job)) : this.#run(job);
    });
    if (spec.group === undefined) return;
    const all = members.get(core) ?? new Set();
    members.set(core, all.add(this));
    void this.intake.closed.then(() => all.delete(this));
  }

  /** Acknowledges a message that was handled. */
  accept(job: Job): Promise<void> | undefined {
    const first = !job.settled;
    const ours = job.settle();
    if (!first) return undefined;
    this.#core.counters.handled++;
    const { id } = job.delivery.packet;
    // Remembered even if the broker has taken the message back: that is just when a second copy comes.
    if (this.#dedupe && id !== undefined) return this.intake.track(this.#remember(this.#dedupe, id, job));
    if (ours) job.delivery.ack();
    return undefined;
  }

  refuse(job: Job, requeue: boolean): void {
    if (!job.settle()) return;
    if (!requeue) {
      void this.intake.track(this.#giveUp(job, new MessagingError('REJECTED', 'The handler called nack().')));
      return;
    }
    // Without the delay, a handler that always refuses would spin.
    const again = sleep(this.#retry.after(job.attempt), this.intake.leaving).then(() => {
      if (this.intake.leaving.aborted || job.lease.aborted) return;
      if (job.delivery.requeue) job.delivery.requeue();
      else this.intake.repeat(job);
    });
    void this.intake.track(again);
  }

  /** Stays synchronous for a synchronous handler that succeeds. */
  #run(job: Job): Promise<void> | undefined {
    try {
      return this.#attempt(job, (thrown) => this.#recover(job, thrown));
    } catch (thrown) {
      return this.#recover(job, thrown);
    }
  }

  #attempt(job: Job, onFailure?: (thrown: unknown) => Promise<void>): Promise<void> | undefined {
    const { delivery } = job;
    const attempt = new Attempt(job, this);
    const params = this.#readParams(delivery.packet.channel);
    const message = new ReceivedMessage(delivery, this.#core.codecs, attempt, job.attempt, params);
    const result = receive(this.#core, message, delivery.packet.body, this.#reception, () =>
      this.#offer(message, attempt),
    );
    if (!isPromiseLike(result)) return this.#conclude(job, attempt);
    return Promise.resolve(result).then(() => this.#conclude(job, attempt), onFailure);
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

  #conclude(job: Job, { handed }: Attempt): Promise<void> | undefined {
    if (handed) return this.#manual ? undefined : this.accept(job);
    if (job.settle()) job.delivery.ack();
    return undefined;
  }

  async #recover(job: Job, first: unknown): Promise<void> {
    const { intake } = this;
    let failure = first;
    for (let tries = 1; ; tries++) {
      if (failure === CONSUMER_GONE) return intake.leave();
      if (job.lease.aborted) return;
      if (job.settled) return this.#report(job, failure, 'It was settled already');
      if (tries >= this.#retry.attempts || hasCode(failure, 'DECODE', 'VALIDATION', 'TOO_LARGE')) break;
      await this.#rest(job, this.#retry.after(tries));
      if (job.settled || job.lease.aborted || (intake.leaving.aborted && intake.redelivered)) return;
      if (intake.leaving.aborted) break;
      job.attempt++;
      this.#core.counters.retried++;
      try {
        return await this.#attempt(job);
      } catch (thrown) {
        failure = thrown;
      }
    }
    if (job.settle()) await this.#giveUp(job, failure);
  }

  /** Waits between attempts, but not for a subscription that is leaving or a message that the broker has back. */
  async #rest(job: Job, ms: number): Promise<void> {
    const over = new AbortController();
    await abortable(abortable(sleep(ms, over.signal), job.lease), this.intake.leaving).catch(() => over.abort());
  }

  async #giveUp(job: Job, failure: unknown): Promise<void> {
    this.#core.counters.failed++;
    const deadLetters = this.#deadLetters?.accepts(job.delivery.packet) ? this.#deadLetters : undefined;
    const dropped = this.#deadLetters ? 'It is a dead letter already' : 'It is dropped; "deadLetter" would keep it';
    this.#report(job, failure, deadLetters ? `It goes to ${quote(deadLetters.channel)}` : dropped);
    if (deadLetters) await deadLetters.send(job, failure);
    else job.delivery.ack();
  }

  async #remember({ store }: Dedupe, id: string, job: Job): Promise<void> {
    try {
      await store.add(id);
    } catch (cause) {
      const text = `The dedupe store did not take the id ${quote(id)}: ${reasonOf(cause)}. A repeat would be handled.`;
      this.#core.reporter.report(new MessagingError('REJECTED', text, { cause }));
    }
    if (!job.lease.aborted) job.delivery.ack();
  }

  #report({ delivery, attempt }: Job, cause: unknown, fate: string): void {
    const own = hasCode(cause, 'DECODE', 'VALIDATION', 'TOO_LARGE');
    const lead = own ? '' : `The handler for ${quote(delivery.packet.channel)} failed on attempt ${attempt}: `;
    const text = `${lead}${reasonOf(cause)}. ${fate}.`;
    this.#core.reporter.report(new MessagingError(own ? cause.code : 'REJECTED', text, { cause }));
  }
}

/** Throws for options that contradict each other or that the broker lacks. */
function subscriberSpec({ link }: Core, pattern: string, options: SubscribeOptions): ConsumerSpec {
  const { group, exclusive = false, from = 'latest', delivery, concurrency = 1 } = options;
  if (exclusive && group === undefined) {
    throw new MessagingError('INVALID_OPTION', 'The option "exclusive" picks one member of a group: set "group" too.');
  }
  if (group !== undefined) link.require('groups', 'the option "group"');
  if (exclusive) link.require('exclusive', 'the option "exclusive"');
  if (from === 'earliest') link.require('replay', "from: 'earliest'");
  if (delivery === 'at-least-once') link.require('confirms', 'at-least-once delivery');
  if (options.dedupe) link.require('headers', 'the option "dedupe", which needs message ids');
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
