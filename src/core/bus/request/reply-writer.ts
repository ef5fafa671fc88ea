import { abortable, Condition, onAbort } from '../../async/waiting.js';
import type { Schema } from '../../channels/standard-schema.js';
import { JSON_TYPE } from '../../codecs/content-type.js';
import { EMPTY_BODY, toUtf8 } from '../../codecs/utf8.js';
import { hasCode, MessagingError } from '../../errors/messaging-error.js';
import type { Core } from '../context.js';
import type { Composer, OpenPacket } from '../publish/pipeline.js';
import { isHangUp } from '../publish/send-queue.js';
import type { Job } from '../subscribe/in-flight-message.js';
import { describeFailure, REPLY_HEADER, REQUEST_TIMEOUT, type ReplyTerms, type RequestTerms } from './protocol.js';

/** What an answer needs of its responder. */
export interface Answerer {
  readonly core: Core;
  readonly composer: Composer;
  readonly id: string;
  readonly broadcast: boolean;
  readonly replySchema: Schema | undefined;
  /** Whether credit can reach it. */
  readonly paced: boolean;
}

const NO_OPTIONS = {};

export const requestTimedOut = (): MessagingError => new MessagingError('TIMEOUT', 'The request has timed out.');

/** Sends the replies to one request. */
export class Answer {
  readonly job: Job;
  /** The broker has refused the reply address, so that a failure cannot be sent there either. */
  unreachable = false;
  readonly #by: Answerer;
  readonly #terms: RequestTerms | undefined;
  #sent = 0;
  #credit: number;
  #mayContinue: Condition | undefined;

  constructor(by: Answerer, job: Job, terms: RequestTerms | undefined) {
    this.job = job;
    this.#by = by;
    this.#terms = terms;
    this.#credit = (by.paced ? terms?.window : undefined) ?? Number.POSITIVE_INFINITY;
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
    const { signal, lease } = this.job;
    const many = this.#terms?.window !== undefined;
    const foreign = !this.#terms && this.job.delivery.packet.replyTo !== undefined;
    // A foreign requester can neither cancel nor say how long it waits, and a stream may be endless.
    const timer = foreign ? setTimeout(() => this.job.abort(requestTimedOut()), REQUEST_TIMEOUT) : undefined;
    const iterator = iterable[Symbol.asyncIterator]();
    const mayContinue = new Condition(() => this.#sent < this.#credit);
    this.#mayContinue = mayContinue;
    // Said at once, while the bus can still send: otherwise the requester would wait for its deadline.
    const forget = onAbort(lease, () => void (many && this.#sent > 0 && this.fail(lease.reason).catch(() => {})));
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
    const { replyTo: channel } = this.job.delivery.packet;
    if (channel === undefined || this.job.aborted) return undefined;
    const draft = { kind: 'reply', channel, data, schema: this.#by.replySchema, options: NO_OPTIONS } as const;
    return this.#by.composer.compose(draft, (packet) => this.#send(packet, status));
  }

  #bare(status: 'end' | 'error', body: Uint8Array): Promise<void> {
    const channel = this.job.delivery.packet.replyTo as string;
    const confirm = this.#by.core.link.capabilities.confirms;
    return this.#send({ kind: 'reply', channel, body, contentType: JSON_TYPE, headers: {}, confirm }, status);
  }

  async #send(packet: OpenPacket, status: ReplyTerms['status']): Promise<void> {
    const { core, id: from, broadcast } = this.#by;
    const seq = this.#sent++;
    if (status === 'error' || this.#terms?.window !== undefined) {
      const terms: ReplyTerms = { status, from, seq, broadcast: broadcast || undefined };
      packet.headers[REPLY_HEADER] = JSON.stringify(terms);
    }
    packet.correlationId = this.job.delivery.packet.correlationId;
    try {
      await core.sender.send(packet);
    } catch (error) {
      // The failure that follows takes this reply's place, and must not look like a gap.
      this.#sent = seq;
      this.unreachable = hasCode(error, 'AUTH', 'INVALID_CHANNEL') || isHangUp(error);
      throw error;
    }
  }
}
