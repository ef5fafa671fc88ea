import type { Delivery } from '../../adapter/contract.js';
import { Fifo } from '../../async/fifo.js';
import { Condition, onAbort } from '../../async/waiting.js';
import type { ChannelLike } from '../../channels/typed-channel.js';
import { MessagingError } from '../../errors/messaging-error.js';
import { quote } from '../../errors/text.js';
import type { Message } from '../message.js';
import type { RequestManyOptions } from '../options.js';
import { type Collector, Exchange, type ExchangeHost } from './pending-request.js';
import { endsReplies, type ReplyTerms, readReplyTerms } from './protocol.js';

/** How far a responder may run ahead of the consumer. */
const WINDOW = 32;
/** Foreign responders cannot be paced, and broadcast ones can be many. */
const MAX_WAITING = 10_000;

/** Collects the replies to one `requestMany`, and paces the responders that stream them. */
export class Gathering implements Collector {
  readonly window = WINDOW;
  readonly #exchange: Exchange;
  readonly #options: RequestManyOptions;
  readonly #waiting = new Fifo<{ delivery: Delivery; terms: ReplyTerms | undefined }>();
  /** The next `seq` from each responder; `Infinity` once it has finished. */
  readonly #expected = new Map<string, number>();
  readonly #news = new Condition(() => this.#waiting.size > 0 || this.#outcome !== undefined);
  #sharer: string | undefined;
  #outcome: { failed: boolean; reason?: unknown } | undefined;

  constructor(host: ExchangeHost, target: ChannelLike, data: unknown, options: RequestManyOptions) {
    this.#options = options;
    this.#exchange = new Exchange(host, target, data, options, this);
  }

  /** Emits the replies until there are no more, or `stop` aborts. */
  async pour(emit: (reply: Message) => unknown, stop: AbortSignal): Promise<void> {
    const { count = Number.POSITIVE_INFINITY, signal } = this.#options;
    const forget = onAbort(stop, () => this.#finish(true));
    try {
      for (let emitted = 0; emitted < count; ) {
        await this.#news.wait();
        if (stop.aborted) return;
        signal?.throwIfAborted();
        const next = this.#waiting.shift();
        if (!next && this.#outcome?.failed) throw this.#outcome.reason;
        if (!next) return;
        const reply = await this.#exchange.read(next.delivery);
        if (reply && ++emitted === count) this.#finish(true);
        if (reply) await emit(reply);
        if (next.terms) this.#credit(next.terms);
      }
    } finally {
      forget();
      this.#finish(true);
    }
  }

  reply(delivery: Delivery): void {
    const terms = readReplyTerms(delivery.packet);
    if (terms && !this.#isNext(terms)) return;
    if (terms?.status === 'error') {
      this.#exchange.fail(this.#exchange.remoteError(delivery));
    } else if (this.#waiting.size >= MAX_WAITING) {
      const text = `${MAX_WAITING} replies on ${quote(this.#exchange.channel)} wait to be read. Read them faster.`;
      this.#exchange.fail(new MessagingError('OVERFLOW', text));
    } else {
      if (terms?.status !== 'end') this.#waiting.push({ delivery, terms });
      if (endsReplies(terms)) this.#finish(this.#unfinished());
      this.#news.check();
    }
  }

  fail(reason: unknown): void {
    this.#outcome ??= { failed: true, reason };
    this.#news.check();
  }

  expire(error: MessagingError): void {
    if (this.#unfinished()) this.fail(error);
    else this.#finish(false);
  }

  /** Whether to take this reply: not if it is a repeat, and never after a gap. */
  #isNext({ from, seq, status, broadcast }: ReplyTerms): boolean {
    if (!broadcast) this.#sharer ??= from;
    // A second sharing responder has been given the request again; its replies would repeat the first one's.
    if (!broadcast && from !== this.#sharer) return false;
    const expected = this.#expected.get(from) ?? 0;
    if (seq > expected) {
      const text = `Reply ${expected + 1} to the request on ${quote(this.#exchange.channel)} was lost. Ask again.`;
      this.#exchange.fail(new MessagingError('CONNECTION', text));
    }
    if (seq !== expected) return false;
    this.#expected.set(from, status === 'more' ? seq + 1 : Number.POSITIVE_INFINITY);
    return true;
  }

  #unfinished(): boolean {
    return [...this.#expected.values()].some(Number.isFinite);
  }

  #credit({ from, seq }: ReplyTerms): void {
    const consumed = seq + 1;
    if (this.#outcome || consumed % (WINDOW / 2) !== 0 || !Number.isFinite(this.#expected.get(from))) return;
    this.#exchange.control({ id: this.#exchange.id, to: from, credit: consumed + WINDOW });
  }

  #finish(cancel: boolean): void {
    this.#exchange.end(cancel);
    this.#outcome ??= { failed: false };
    this.#news.check();
  }
}
