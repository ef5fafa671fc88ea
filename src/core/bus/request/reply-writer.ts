import { abortable, Condition, onAbort } from '../../async/waiting.js';
import type { Schema } from '../../channels/standard-schema.js';
import { JSON_TYPE } from '../../codecs/content-type.js';
import { EMPTY_BODY, toUtf8 } from '../../codecs/utf8.js';
import { hasCode, MessagingError } from '../../errors/messaging-error.js';
import type { BusContext } from '../context.js';
import type { OpenPacket, PublishPipeline } from '../publish/pipeline.js';
import { isRejectedByDisconnect } from '../publish/send-queue.js';
import type { InFlightMessage } from '../subscribe/in-flight-message.js';
import {
  describeFailure,
  REPLY_HEADER,
  REQUEST_TIMEOUT,
  type ReplyMetadata,
  type RequestMetadata,
} from './protocol.js';

/** What an answer needs of its responder. */
export interface ResponderContext {
  readonly context: BusContext;
  readonly pipeline: PublishPipeline;
  readonly id: string;
  readonly broadcast: boolean;
  readonly replySchema: Schema | undefined;
  /** Whether credit can reach it. */
  readonly paced: boolean;
}

const NO_OPTIONS = {};

export const requestTimedOut = (): MessagingError => new MessagingError('TIMEOUT', 'The request has timed out.');

/** Sends the replies to one request. */
export class ReplyWriter {
  readonly inFlight: InFlightMessage;
  /** The broker has refused the reply address, so that a failure cannot be sent there either. */
  unreachable = false;
  readonly #by: ResponderContext;
  readonly #metadata: RequestMetadata | undefined;
  #sent = 0;
  #credit: number;
  #mayContinue: Condition | undefined;

  constructor(by: ResponderContext, inFlight: InFlightMessage, metadata: RequestMetadata | undefined) {
    this.inFlight = inFlight;
    this.#by = by;
    this.#metadata = metadata;
    this.#credit = (by.paced ? metadata?.window : undefined) ?? Number.POSITIVE_INFINITY;
  }

  grant(credit: number): void {
    this.#credit = Math.max(this.#credit, credit);
    this.#mayContinue?.check();
  }

  /** Sends what the handler returned: a value, or each value of an async iterable. */
  give(result: unknown): Promise<void> | undefined {
    const iterable = result as Partial<AsyncIterable<unknown>> | undefined | null;
    if (typeof iterable?.[Symbol.asyncIterator] === 'function') return this.#stream(iterable as AsyncIterable<unknown>);
    return this.#value(result, 'last');
  }

  /** Sends a failure as plain JSON, which a foreign requester can read too. */
  fail(thrown: unknown): Promise<void> {
    return this.#bare('error', toUtf8(JSON.stringify(describeFailure(thrown))));
  }

  async #stream(iterable: AsyncIterable<unknown>): Promise<void> {
    const { signal, consumerSignal } = this.inFlight;
    const many = this.#metadata?.window !== undefined;
    const foreign = !this.#metadata && this.inFlight.delivery.packet.replyTo !== undefined;
    // A foreign requester can neither cancel nor say how long it waits, and a stream may be endless.
    const timer = foreign ? setTimeout(() => this.inFlight.abort(requestTimedOut()), REQUEST_TIMEOUT) : undefined;
    const iterator = iterable[Symbol.asyncIterator]();
    const mayContinue = new Condition(() => this.#sent < this.#credit);
    this.#mayContinue = mayContinue;
    // Said at once, while the bus can still send: otherwise the requester would wait for its deadline.
    const forget = onAbort(
      consumerSignal,
      () => void (many && this.#sent > 0 && this.fail(consumerSignal.reason).catch(() => {})),
    );
    let done = false;
    try {
      for (;;) {
        await abortable(mayContinue.wait(), signal);
        const next = await abortable(iterator.next(), signal);
        done = next.done === true;
        // `request` takes one reply and a plain publish none, so there is no point in making more.
        if (!foreign && !many) return await this.#value(done ? undefined : next.value, 'last');
        if (done) return many ? await this.#bare('end', EMPTY_BODY) : undefined;
        await this.#value(next.value, 'more');
      }
    } finally {
      clearTimeout(timer);
      forget();
      // Not awaited: a generator that is stuck in an await would never come back.
      if (!done) (async () => iterator.return?.())().catch(() => {});
    }
  }

  #value(data: unknown, status: 'more' | 'last'): Promise<void> | undefined {
    const { replyTo: channel } = this.inFlight.delivery.packet;
    if (channel === undefined || this.inFlight.aborted) return undefined;
    const draft = { kind: 'reply', channel, data, schema: this.#by.replySchema, options: NO_OPTIONS } as const;
    return this.#by.pipeline.compose(draft, (packet) => this.#send(packet, status));
  }

  #bare(status: 'end' | 'error', body: Uint8Array): Promise<void> {
    const channel = this.inFlight.delivery.packet.replyTo as string;
    const confirm = this.#by.context.connection.capabilities.confirms;
    return this.#send({ kind: 'reply', channel, body, contentType: JSON_TYPE, headers: {}, confirm }, status);
  }

  async #send(packet: OpenPacket, status: ReplyMetadata['status']): Promise<void> {
    const { context, id: from, broadcast } = this.#by;
    const seq = this.#sent++;
    if (status === 'error' || this.#metadata?.window !== undefined) {
      const metadata: ReplyMetadata = { status, from, seq, broadcast: broadcast || undefined };
      packet.headers[REPLY_HEADER] = JSON.stringify(metadata);
    }
    packet.correlationId = this.inFlight.delivery.packet.correlationId;
    try {
      await context.sendQueue.send(packet);
    } catch (error) {
      // The failure that follows takes this reply's place, and must not look like a gap.
      this.#sent = seq;
      this.unreachable = hasCode(error, 'AUTH', 'INVALID_CHANNEL') || isRejectedByDisconnect(error);
      throw error;
    }
  }
}
