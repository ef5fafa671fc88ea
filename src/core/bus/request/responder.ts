import { Roster } from '../../async/roster.js';
import { isPromiseLike } from '../../async/waiting.js';
import type { ChannelLike } from '../../channels/typed-channel.js';
import { MessagingError, wrapError } from '../../errors/messaging-error.js';
import { quote, reasonOf } from '../../errors/text.js';
import { BoundedSet } from '../../ids/bounded-set.js';
import type { Handler } from '../bus.js';
import { consumerSpec, type ReconnectingConsumer } from '../connection/reconnecting-consumer.js';
import type { BusContext } from '../context.js';
import type { RespondOptions } from '../options.js';
import type { PublishPipeline } from '../publish/pipeline.js';
import { ConsumerRunner, defaultPrefetch } from '../subscribe/consumer-runner.js';
import type { InFlightMessage } from '../subscribe/in-flight-message.js';
import { ReceivePipeline } from '../subscribe/pipeline.js';
import { SkippedMessages } from '../subscribe/skipped-messages.js';
import { controlConsumer, isControlUnavailable } from './control.js';
import { type Control, RESPONDER_GROUP, readRequestMetadata } from './protocol.js';
import { ReplyWriter, type ResponderContext, requestTimedOut } from './reply-writer.js';

/** A cancellation can overtake its request, which may be queued in the broker or here. */
const CANCELLATIONS_KEPT = 10_000;

/** Answers the requests on one pattern. */
export class Responder implements ResponderContext {
  readonly context: BusContext;
  readonly pipeline: PublishPipeline;
  readonly target: ChannelLike;
  readonly id: string;
  readonly broadcast: boolean;
  readonly runner: ConsumerRunner;
  receivesControl = true;
  readonly #handler: Handler;
  readonly #receivePipeline: ReceivePipeline;
  readonly #skipped: SkippedMessages;
  readonly #control: ReconnectingConsumer;
  /** For the requests that are being handled, by request id. */
  readonly #writers = new Roster<string, ReplyWriter>();
  readonly #cancelled = new BoundedSet(CANCELLATIONS_KEPT);

  constructor(
    context: BusContext,
    pipeline: PublishPipeline,
    target: ChannelLike,
    handler: Handler,
    { broadcast = false, concurrency = 100 }: RespondOptions,
  ) {
    const pattern = context.channels.pattern(target);
    context.connection.require('requests', 'request and reply', 'Use publish and subscribe, or another broker');
    this.context = context;
    this.pipeline = pipeline;
    this.target = target;
    this.id = context.nextId();
    this.broadcast = broadcast;
    this.#handler = handler;
    this.#skipped = new SkippedMessages(context, pattern);
    this.#receivePipeline = new ReceivePipeline(context, target, { kind: 'request', pattern, group: undefined });
    const group = broadcast ? undefined : RESPONDER_GROUP;
    const spec = consumerSpec({ role: 'responder', pattern, group, prefetch: defaultPrefetch(concurrency) });
    this.runner = new ConsumerRunner(context, spec, { concurrency }, (inFlight) => this.#run(inFlight));
    this.#control = controlConsumer(context, pattern, (control) => this.#onControl(control));
    this.runner.closed.then(() => this.#control.close());
  }

  /** The control consumer opens first, so that a cancellation can be received for every request. */
  async open(signal?: AbortSignal): Promise<void> {
    try {
      await this.#control.open(signal);
    } catch (error) {
      if (!isControlUnavailable(error)) {
        await this.runner.close(false, 0);
        throw error;
      }
      this.receivesControl = false;
      const text = `The responder on ${quote(this.runner.spec.pattern)} will get no cancellations: ${error.message}`;
      this.context.reporter.log(error.code === 'UNSUPPORTED' ? 'debug' : 'warn', text);
    }
    await this.runner.open(signal);
  }

  #onControl(control: Control): void {
    const writer = this.#writers.get(control.id);
    if ('cancel' in control) {
      this.#cancelled.add(control.id);
      writer?.request.abort(new MessagingError('CLOSED', 'The requester no longer waits for a reply.'));
    } else if (control.to === this.id) {
      writer?.grant(control.credit);
    }
  }

  async #run(request: InFlightMessage): Promise<void> {
    const metadata = readRequestMetadata(request.delivery.packet);
    const writer = new ReplyWriter(this, request, metadata);
    if (!metadata) {
      if (!this.#skipped.skipIfPrivate(request)) await this.#handle(writer);
    } else {
      const { id, timeout } = metadata;
      const now = performance.now();
      const left = timeout - (now - request.receivedAt);
      // After a reconnection, the broker may deliver a request again while its first copy is still being handled.
      if (left > 0 && !this.#cancelled.has(id) && !this.#writers.has(id)) {
        const { timers } = this.context;
        const timer = timers.set(Math.ceil(left), () => request.abort(requestTimedOut()), now);
        this.#writers.set(id, writer);
        await this.#handle(writer);
        this.#writers.delete(id);
        timers.cancel(timer);
      } else {
        if (left <= 0) this.#warnOfExpiry();
        this.#skipped.skip(request);
      }
    }
    if (request.settle()) request.delivery.ack();
  }

  async #handle(writer: ReplyWriter): Promise<void> {
    const { request } = writer;
    const { channel, replyTo } = request.delivery.packet;
    try {
      await this.#receivePipeline.run(request.delivery, request, (message) => {
        const result = this.#handler(message);
        return isPromiseLike(result) ? result.then((value) => writer.sendResult(value)) : writer.sendResult(result);
      });
      this.context.counters.handled++;
    } catch (thrown) {
      // Nobody waits for the outcome, and the handler may have thrown only because its signal aborted.
      if (request.aborted)
        return this.context.reporter.log('debug', `An abandoned request failed: ${reasonOf(thrown)}.`);
      this.context.counters.failed++;
      if (replyTo === undefined) this.#report(channel, 'failed, and nobody asked for a reply', thrown);
      else if (writer.unreachable) this.#report(channel, 'could not reply', thrown);
      else await writer.sendFailure(thrown).catch((cause) => this.#report(channel, 'could not reply', cause));
    }
  }

  #warnOfExpiry(): void {
    const text = `The responder on ${quote(this.runner.spec.pattern)} skipped a request that timed out while it waited.`;
    this.context.reporter.warn(`${text} Raise its "concurrency", or start more responders.`);
  }

  #report(channel: string, what: string, cause: unknown): void {
    this.context.reporter.report(wrapError(`The responder on ${quote(channel)} ${what}`, cause));
  }
}
