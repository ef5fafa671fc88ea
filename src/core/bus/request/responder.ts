import type { Delivery } from '../../adapter/contract.js';
import { Roster } from '../../async/roster.js';
import { isPromiseLike } from '../../async/waiting.js';
import { CONTROL_PREFIX } from '../../channels/names.js';
import type { Schema } from '../../channels/standard-schema.js';
import { type ChannelLike, isTyped, type Params } from '../../channels/typed-channel.js';
import { codeOf, hasCode, MessagingError } from '../../errors/messaging-error.js';
import { quote, reasonOf } from '../../errors/text.js';
import { BoundedSet } from '../../ids/bounded-set.js';
import { defaultConsumerSpec, ReconnectingConsumer } from '../connection/reconnecting-consumer.js';
import type { BusContext } from '../context.js';
import { type Acknowledger, type Message, ReceivedMessage } from '../message.js';
import type { RespondOptions } from '../options.js';
import type { PublishPipeline } from '../publish/pipeline.js';
import { ConsumerRunner, defaultPrefetch } from '../subscribe/consumer-runner.js';
import type { InFlightMessage } from '../subscribe/in-flight-message.js';
import { type ReceiveConfig, receive, receiveConfig } from '../subscribe/pipeline.js';
import { PRIVATE_HEADER } from '../subscribe/subscriber.js';
import { RESPONDER_GROUP, readControl, readRequestMetadata } from './protocol.js';
import { ReplyWriter, type ResponderContext, requestTimedOut } from './reply-writer.js';

/** A cancellation can overtake its request, which may be queued in the broker or here. */
const CANCELLATIONS_KEPT = 10_000;

/** A request is settled by its reply, so `ack` and `nack` have nothing to do. */
class RequestSettler implements Acknowledger {
  readonly #inFlight: InFlightMessage;

  constructor(inFlight: InFlightMessage) {
    this.#inFlight = inFlight;
  }

  get signal(): AbortSignal {
    return this.#inFlight.signal;
  }

  ack(): void {}
  nack(): void {}
}

/** Answers the requests on one pattern. */
export class Responder implements ResponderContext {
  readonly context: BusContext;
  readonly pipeline: PublishPipeline;
  readonly id: string;
  readonly broadcast: boolean;
  readonly replySchema: Schema | undefined;
  readonly runner: ConsumerRunner;
  paced = true;
  readonly #handler: (message: Message) => unknown;
  readonly #receiveConfig: ReceiveConfig;
  readonly #readParams: (channel: string) => Params;
  readonly #control: ReconnectingConsumer;
  readonly #answers = new Roster<string, ReplyWriter>();
  readonly #cancelled = new BoundedSet(CANCELLATIONS_KEPT);

  constructor(
    context: BusContext,
    pipeline: PublishPipeline,
    target: ChannelLike,
    handler: (message: Message) => unknown,
    { broadcast = false, concurrency = 100 }: RespondOptions,
  ) {
    const pattern = context.channels.pattern(target);
    context.connection.require('requests', 'request and reply', 'Use publish and subscribe, or another broker');
    this.context = context;
    this.pipeline = pipeline;
    this.id = context.nextId();
    this.broadcast = broadcast;
    this.replySchema = isTyped(target) ? target.reply : undefined;
    this.#handler = handler;
    this.#receiveConfig = receiveConfig('request', target, pattern);
    this.#readParams = context.channels.paramsReader(target);
    const group = broadcast ? undefined : RESPONDER_GROUP;
    const spec = { ...defaultConsumerSpec('responder', pattern), group, prefetch: defaultPrefetch(concurrency) };
    this.runner = new ConsumerRunner(context, spec, { concurrency }, (inFlight) => this.#run(inFlight));
    this.#control = new ReconnectingConsumer(context, defaultConsumerSpec('control', CONTROL_PREFIX + pattern), {
      deliver: (delivery) => this.#obey(delivery),
      interrupted: () => {},
    });
    this.runner.closed.then(() => this.#control.stop(false)).then(() => this.#control.close());
  }

  /** The control channel comes first, so that no request can arrive whose cancellation would not. */
  async open(signal?: AbortSignal): Promise<void> {
    try {
      await this.#control.open(signal);
    } catch (error) {
      // The broker's rules may allow the channel and not the library's own. Deadlines work without it.
      if (!hasCode(error, 'UNSUPPORTED', 'AUTH', 'INVALID_CHANNEL')) {
        await this.runner.close(false, 0);
        throw error;
      }
      this.paced = false;
      const text = `The responder on ${quote(this.runner.spec.pattern)} will hear no cancellations: ${error.message}`;
      this.context.reporter.log(error.code === 'UNSUPPORTED' ? 'debug' : 'warn', text);
    }
    await this.runner.open(signal);
  }

  #obey(delivery: Delivery): void {
    delivery.ack();
    const control = readControl(delivery.packet);
    if (!control) return;
    const answer = this.#answers.get(control.id);
    if ('cancel' in control) {
      this.#cancelled.add(control.id);
      answer?.inFlight.abort(new MessagingError('CLOSED', 'The requester no longer waits for a reply.'));
    } else if (control.to === this.id) {
      answer?.grant(control.credit);
    }
  }

  async #run(inFlight: InFlightMessage): Promise<void> {
    const metadata = readRequestMetadata(inFlight.delivery.packet);
    const answer = new ReplyWriter(this, inFlight, metadata);
    if (!metadata) {
      if (inFlight.delivery.packet.headers[PRIVATE_HEADER] === undefined) await this.#answer(answer);
    } else {
      const { id, timeout } = metadata;
      const now = performance.now();
      const left = timeout - (now - inFlight.receivedAt);
      // The broker may deliver a request again, after a reconnection, while its first copy is still at work.
      if (left > 0 && !this.#cancelled.has(id) && !this.#answers.has(id)) {
        const { timers } = this.context;
        const deadline = timers.set(Math.ceil(left), () => inFlight.abort(requestTimedOut()), now);
        this.#answers.set(id, answer);
        await this.#answer(answer);
        this.#answers.delete(id);
        timers.cancel(deadline);
      }
    }
    if (inFlight.settle()) inFlight.delivery.ack();
  }

  async #answer(answer: ReplyWriter): Promise<void> {
    const { inFlight } = answer;
    const { packet } = inFlight.delivery;
    const { context } = this;
    try {
      const params = this.#readParams(packet.channel);
      const message = new ReceivedMessage(
        inFlight.delivery,
        context.codecs,
        new RequestSettler(inFlight),
        inFlight.attempt,
        params,
      );
      await receive(context, message, packet.body, this.#receiveConfig, () => {
        const result = this.#handler(message);
        return isPromiseLike(result) ? result.then((value) => answer.give(value)) : answer.give(result);
      });
      context.counters.handled++;
    } catch (thrown) {
      if (inFlight.aborted) return;
      context.counters.failed++;
      if (packet.replyTo === undefined) this.#report(packet.channel, 'failed, and nobody asked for a reply', thrown);
      else if (answer.unreachable) this.#report(packet.channel, 'could not reply', thrown);
      else await answer.fail(thrown).catch((cause) => this.#report(packet.channel, 'could not reply', cause));
    }
  }

  #report(channel: string, what: string, cause: unknown): void {
    const text = `The responder on ${quote(channel)} ${what}: ${reasonOf(cause)}.`;
    this.context.reporter.report(new MessagingError(codeOf(cause), text, { cause }));
  }
}
