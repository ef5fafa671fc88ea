import type { Delivery } from '../../adapter/contract.js';
import { Fifo } from '../../async/fifo.js';
import { Condition, onAbort } from '../../async/waiting.js';
import type { ChannelLike } from '../../channels/typed-channel.js';
import { MessagingError } from '../../errors/messaging-error.js';
import { quote } from '../../errors/text.js';
import type { Message } from '../message.js';
import type { RequestManyOptions } from '../options.js';
import { PendingRequest, type ReplyHandler, type RequestRegistry } from './pending-request.js';
import { endsReplies, type ReplyMetadata, readReplyMetadata } from './protocol.js';

/** How far a responder may run ahead of the consumer. */
const WINDOW = 32;
/** Third-party responders ignore credit, and there may be many broadcast responders. */
const MAX_WAITING = 10_000;

/** Collects the replies to one `requestMany`, and gives credit to the responders that stream them. */
export class ReplyCollector implements ReplyHandler {
  readonly window = WINDOW;
  readonly #request: PendingRequest;
  readonly #options: RequestManyOptions;
  readonly #waiting = new Fifo<{ delivery: Delivery; metadata: ReplyMetadata | undefined }>();
  /** The next `seq` from each responder; `Infinity` once it has finished. */
  readonly #expected = new Map<string, number>();
  readonly #readable = new Condition(() => this.#waiting.size > 0 || this.#outcome !== undefined);
  #firstResponder: string | undefined;
  #outcome: { failed: boolean; reason?: unknown } | undefined;

  constructor(registry: RequestRegistry, target: ChannelLike, data: unknown, options: RequestManyOptions) {
    this.#options = options;
    this.#request = new PendingRequest(registry, target, data, options, this);
  }

  /** Emits the replies until there are no more, or `stop` aborts. */
  async run(emit: (reply: Message) => unknown, stop: AbortSignal): Promise<void> {
    const { count = Number.POSITIVE_INFINITY, signal } = this.#options;
    const removeListener = onAbort(stop, () => this.#finish(true));
    try {
      for (let emitted = 0; emitted < count; ) {
        await this.#readable.wait();
        if (stop.aborted) return;
        signal?.throwIfAborted();
        const next = this.#waiting.shift();
        if (!next && this.#outcome?.failed) throw this.#outcome.reason;
        if (!next) return;
        const reply = await this.#request.read(next.delivery);
        if (reply && ++emitted === count) this.#finish(true);
        if (reply) await emit(reply);
        if (next.metadata) this.#credit(next.metadata);
      }
    } finally {
      removeListener();
      this.#finish(true);
    }
  }

  reply(delivery: Delivery): void {
    const metadata = readReplyMetadata(delivery.packet);
    if (metadata && !this.#isNext(metadata)) return;
    if (metadata?.status === 'error') {
      this.#request.fail(this.#request.remoteError(delivery));
    } else if (this.#waiting.size >= MAX_WAITING) {
      const text = `${MAX_WAITING} replies on ${quote(this.#request.channel)} wait to be read. Read them faster.`;
      this.#request.fail(new MessagingError('OVERFLOW', text));
    } else {
      if (metadata?.status !== 'end') this.#waiting.push({ delivery, metadata });
      if (endsReplies(metadata)) this.#finish(this.#unfinished());
      this.#readable.check();
    }
  }

  fail(reason: unknown): void {
    this.#outcome ??= { failed: true, reason };
    this.#readable.check();
  }

  expire(error: MessagingError): void {
    if (this.#unfinished()) this.fail(error);
    else this.#finish(false);
  }

  /** Whether to take this reply: not if it is a repeat, and never after a gap. */
  #isNext({ from, seq, status, broadcast }: ReplyMetadata): boolean {
    if (!broadcast) this.#firstResponder ??= from;
    // The broker has redelivered the request to a second responder; its replies would repeat the first one's.
    if (!broadcast && from !== this.#firstResponder) return false;
    const expected = this.#expected.get(from) ?? 0;
    if (seq > expected) {
      const text = `Reply ${expected + 1} to the request on ${quote(this.#request.channel)} was lost. Ask again.`;
      this.#request.fail(new MessagingError('CONNECTION', text));
    }
    if (seq !== expected) return false;
    this.#expected.set(from, status === 'more' ? seq + 1 : Number.POSITIVE_INFINITY);
    return true;
  }

  #unfinished(): boolean {
    return [...this.#expected.values()].some(Number.isFinite);
  }

  #credit({ from, seq }: ReplyMetadata): void {
    const consumed = seq + 1;
    if (this.#outcome || consumed % (WINDOW / 2) !== 0 || !Number.isFinite(this.#expected.get(from))) return;
    this.#request.control({ id: this.#request.id, to: from, credit: consumed + WINDOW });
  }

  #finish(cancel: boolean): void {
    this.#request.end(cancel);
    this.#outcome ??= { failed: false };
    this.#readable.check();
  }
}
