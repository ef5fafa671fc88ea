import type { Delivery } from '../../adapter/contract.js';
import { Roster } from '../../async/roster.js';
import { isPromiseLike } from '../../async/waiting.js';
import { CONTROL_PREFIX } from '../../channels/names.js';
import type { Schema } from '../../channels/standard-schema.js';
import { type ChannelLike, isTyped, type Params } from '../../channels/typed-channel.js';
import { codeOf, hasCode, MessagingError } from '../../errors/messaging-error.js';
import { quote, reasonOf } from '../../errors/text.js';
import { BoundedSet } from '../../ids/bounded-set.js';
import { Feed, plainSpec } from '../connection/reconnecting-consumer.js';
import type { Core } from '../context.js';
import { type Message, ReceivedMessage, type Settler } from '../message.js';
import type { RespondOptions } from '../options.js';
import type { Composer } from '../publish/pipeline.js';
import { defaultPrefetch, Intake } from '../subscribe/consumer-runner.js';
import type { Job } from '../subscribe/in-flight-message.js';
import { type Reception, receive, receptionOf } from '../subscribe/pipeline.js';
import { PRIVATE_HEADER } from '../subscribe/subscriber.js';
import { RESPONDER_GROUP, readControl, readRequestTerms } from './protocol.js';
import { Answer, type Answerer, requestTimedOut } from './reply-writer.js';

/** A cancellation can overtake its request, which may be queued in the broker or here. */
const CANCELLATIONS_KEPT = 10_000;

/** A request is settled by its reply, so `ack` and `nack` have nothing to do. */
class RequestSettler implements Settler {
  readonly #job: Job;

  constructor(job: Job) {
    this.#job = job;
  }

  get signal(): AbortSignal {
    return this.#job.signal;
  }

  ack(): void {}
  nack(): void {}
}

/** Answers the requests on one pattern. */
export class Responder implements Answerer {
  readonly core: Core;
  readonly composer: Composer;
  readonly id: string;
  readonly broadcast: boolean;
  readonly replySchema: Schema | undefined;
  readonly intake: Intake;
  paced = true;
  readonly #handler: (message: Message) => unknown;
  readonly #reception: Reception;
  readonly #readParams: (channel: string) => Params;
  readonly #control: Feed;
  readonly #answers = new Roster<string, Answer>();
  readonly #cancelled = new BoundedSet(CANCELLATIONS_KEPT);

  constructor(
    core: Core,
    composer: Composer,
    target: ChannelLike,
    handler: (message: Message) => unknown,
    { broadcast = false, concurrency = 100 }: RespondOptions,
  ) {
    const pattern = core.addresses.pattern(target);
    core.link.require('requests', 'request and reply', 'Use publish and subscribe, or another broker');
    this.core = core;
    this.composer = composer;
    this.id = core.nextId();
    this.broadcast = broadcast;
    this.replySchema = isTyped(target) ? target.reply : undefined;
    this.#handler = handler;
    this.#reception = receptionOf('request', target, pattern);
    this.#readParams = core.addresses.paramsReader(target);
    const group = broadcast ? undefined : RESPONDER_GROUP;
    const spec = { ...plainSpec('responder', pattern), group, prefetch: defaultPrefetch(concurrency) };
    this.intake = new Intake(core, spec, { concurrency }, (job) => this.#run(job));
    this.#control = new Feed(core, plainSpec('control', CONTROL_PREFIX + pattern), {
      deliver: (delivery) => this.#obey(delivery),
      interrupted: () => {},
    });
    this.intake.closed.then(() => this.#control.stop(false)).then(() => this.#control.close());
  }

  /** The control channel comes first, so that no request can arrive whose cancellation would not. */
  async open(signal?: AbortSignal): Promise<void> {
    try {
      await this.#control.open(signal);
    } catch (error) {
      // The broker's rules may allow the channel and not the library's own. Deadlines work without it.
      if (!hasCode(error, 'UNSUPPORTED', 'AUTH', 'INVALID_CHANNEL')) {
        await this.intake.close(false, 0);
        throw error;
      }
      this.paced = false;
      const text = `The responder on ${quote(this.intake.spec.pattern)} will hear no cancellations: ${error.message}`;
      this.core.reporter.log(error.code === 'UNSUPPORTED' ? 'debug' : 'warn', text);
    }
    await this.intake.open(signal);
  }

  #obey(delivery: Delivery): void {
    delivery.ack();
    const control = readControl(delivery.packet);
    if (!control) return;
    const answer = this.#answers.get(control.id);
    if ('cancel' in control) {
      this.#cancelled.add(control.id);
      answer?.job.abort(new MessagingError('CLOSED', 'The requester no longer waits for a reply.'));
    } else if (control.to === this.id) {
      answer?.grant(control.credit);
    }
  }

  async #run(job: Job): Promise<void> {
    const terms = readRequestTerms(job.delivery.packet);
    const answer = new Answer(this, job, terms);
    if (!terms) {
      if (job.delivery.packet.headers[PRIVATE_HEADER] === undefined) await this.#answer(answer);
    } else {
      const { id, timeout } = terms;
      const now = performance.now();
      const left = timeout - (now - job.receivedAt);
      // The broker may deliver a request again, after a reconnection, while its first copy is still at work.
      if (left > 0 && !this.#cancelled.has(id) && !this.#answers.has(id)) {
        const { deadlines } = this.core;
        const deadline = deadlines.set(Math.ceil(left), () => job.abort(requestTimedOut()), now);
        this.#answers.set(id, answer);
        await this.#answer(answer);
        this.#answers.delete(id);
        deadlines.cancel(deadline);
      }
    }
    if (job.settle()) job.delivery.ack();
  }

  async #answer(answer: Answer): Promise<void> {
    const { job } = answer;
    const { packet } = job.delivery;
    const { core } = this;
    try {
      const params = this.#readParams(packet.channel);
      const message = new ReceivedMessage(job.delivery, core.codecs, new RequestSettler(job), job.attempt, params);
      await receive(core, message, packet.body, this.#reception, () => {
        const result = this.#handler(message);
        return isPromiseLike(result) ? result.then((value) => answer.give(value)) : answer.give(result);
      });
      core.counters.handled++;
    } catch (thrown) {
      if (job.aborted) return;
      core.counters.failed++;
      if (packet.replyTo === undefined) this.#report(packet.channel, 'failed, and nobody asked for a reply', thrown);
      else if (answer.unreachable) this.#report(packet.channel, 'could not reply', thrown);
      else await answer.fail(thrown).catch((cause) => this.#report(packet.channel, 'could not reply', cause));
    }
  }

  #report(channel: string, what: string, cause: unknown): void {
    const text = `The responder on ${quote(channel)} ${what}: ${reasonOf(cause)}.`;
    this.core.reporter.report(new MessagingError(codeOf(cause), text, { cause }));
  }
}
