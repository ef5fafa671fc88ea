import { abortable, Condition, onAbort } from '../../async/waiting.js';
import type { ChannelLike } from '../../channels/typed-channel.js';
import { JSON_TYPE } from '../../codecs/content-type.js';
import { EMPTY_BODY, toUtf8 } from '../../codecs/utf8.js';
import { hasCode, MessagingError } from '../../errors/messaging-error.js';
import { quote } from '../../errors/text.js';
import type { BusContext } from '../context.js';
import { completePacket, type MutablePacket } from '../publish/packet.js';
import type { PublishPipeline } from '../publish/pipeline.js';
import { isRejectedByDisconnect } from '../publish/send-queue.js';
import { REPLY_HEADER } from '../reserved-headers.js';
import type { InFlightMessage } from '../subscribe/in-flight-message.js';
import { describeFailure, REQUEST_TIMEOUT, type ReplyMetadata, type RequestMetadata } from './protocol.js';

/** What a reply writer needs of its responder. */
export interface ResponderContext {
  readonly context: BusContext;
  readonly pipeline: PublishPipeline;
  readonly target: ChannelLike;
  readonly id: string;
  readonly broadcast: boolean;
  /** Whether it has a control consumer. Without one no credit can come, so replies do not wait for any. */
  readonly receivesControl: boolean;
}

const NO_OPTIONS = {};

export const requestTimedOut = (): MessagingError => new MessagingError('TIMEOUT', 'The request has timed out.');

/** Sends the replies to one request. */
export class ReplyWriter {
  readonly request: InFlightMessage;
  /** The broker has refused the reply address, so a failure cannot be sent there either. */
  unreachable = false;
  readonly #responder: ResponderContext;
  readonly #metadata: RequestMetadata | undefined;
  #sent = 0;
  #credit: number;
  #hasCredit: Condition | undefined;

  constructor(responder: ResponderContext, request: InFlightMessage, metadata: RequestMetadata | undefined) {
    this.request = request;
    this.#responder = responder;
    this.#metadata = metadata;
    this.#credit = (responder.receivesControl ? metadata?.window : undefined) ?? Number.POSITIVE_INFINITY;
  }

  grant(credit: number): void {
    this.#credit = Math.max(this.#credit, credit);
    this.#hasCredit?.check();
  }

  /** Sends what the handler returned: a value, or each value of an async iterable. */
  sendResult(result: unknown): Promise<void> | undefined {
    const iterable = result as Partial<AsyncIterable<unknown>> | undefined | null;
    if (typeof iterable?.[Symbol.asyncIterator] !== 'function') return this.#sendValue(result, 'last');
    return this.#sendStream(iterable as AsyncIterable<unknown>);
  }

  /** Sends a failure as plain JSON, which a third-party requester can read too. */
  sendFailure(thrown: unknown): Promise<void> {
    return this.#sendStatus('error', toUtf8(JSON.stringify(describeFailure(thrown))));
  }

  async #sendStream(iterable: AsyncIterable<unknown>): Promise<void> {
    const { signal, consumerSignal, delivery } = this.request;
    const many = this.#metadata?.window !== undefined;
    const thirdParty = !this.#metadata && delivery.packet.replyTo !== undefined;
    // A third-party requester can neither cancel nor say how long it waits, and a stream may be endless.
    const timer = thirdParty ? setTimeout(() => this.#cutShort(), REQUEST_TIMEOUT) : undefined;
    const iterator = iterable[Symbol.asyncIterator]();
    const hasCredit = new Condition(() => this.#sent < this.#credit);
    this.#hasCredit = hasCredit;
    // If the responder closes, tell the requester at once, while the bus can still send. It would wait for its deadline.
    const removeListener = onAbort(consumerSignal, () => {
      if (many && this.#sent > 0) this.sendFailure(consumerSignal.reason).catch(() => {});
    });
    let done = false;
    try {
      for (;;) {
        await abortable(hasCredit.wait(), signal);
        const next = await abortable(iterator.next(), signal);
        done = next.done === true;
        // `request` takes one reply and a plain publish none, so there is no point in making more.
        if (!thirdParty && !many) return await this.#sendValue(done ? undefined : next.value, 'last');
        if (done) return many ? await this.#sendStatus('end', EMPTY_BODY) : undefined;
        await this.#sendValue(next.value, 'more');
      }
    } finally {
      clearTimeout(timer);
      removeListener();
      // Not awaited: a generator that is stuck in an await would never return.
      if (!done) (async () => iterator.return?.())().catch(() => {});
    }
  }

  #cutShort(): void {
    const { channel } = this.request.delivery.packet;
    const text = `The replies to a third-party request on ${quote(channel)} were cut short after ${REQUEST_TIMEOUT} ms.`;
    const hint = 'The requester can ask for longer with the header "patchbus-request".';
    this.#responder.context.reporter.warn(`${text} ${hint}`, { key: 'replies cut short' });
    this.request.abort(requestTimedOut());
  }

  #sendValue(data: unknown, status: 'more' | 'last'): Promise<void> | undefined {
    const { replyTo } = this.request.delivery.packet;
    if (replyTo === undefined || this.request.aborted) return undefined;
    const { pipeline, target } = this.#responder;
    return pipeline.run('reply', target, replyTo, data, NO_OPTIONS, (packet) => this.#send(packet, status));
  }

  /** Sends a reply that carries no value of the application's, and so passes through no schema or middleware. */
  #sendStatus(status: 'end' | 'error', body: Uint8Array): Promise<void> {
    const channel = this.request.delivery.packet.replyTo as string;
    const packet = { kind: 'reply', channel, body, contentType: JSON_TYPE, headers: {} } as const;
    return this.#send(completePacket(packet, this.#responder.context.connection.capabilities), status);
  }

  async #send(packet: MutablePacket, status: ReplyMetadata['status']): Promise<void> {
    const { context, id: from, broadcast } = this.#responder;
    const seq = this.#sent++;
    if (status === 'error' || this.#metadata?.window !== undefined) {
      const metadata: ReplyMetadata = { status, from, seq, broadcast: broadcast || undefined };
      packet.headers[REPLY_HEADER] = JSON.stringify(metadata);
    }
    packet.correlationId = this.request.delivery.packet.correlationId;
    try {
      await context.sendQueue.send(packet);
    } catch (error) {
      // The failure that is sent next reuses this number, so that the requester sees no gap.
      this.#sent = seq;
      this.unreachable = hasCode(error, 'AUTH', 'INVALID_CHANNEL') || isRejectedByDisconnect(error);
      throw error;
    }
  }
}
