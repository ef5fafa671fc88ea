import { MessagingError, wrapError } from '../../core/errors/messaging-error.js';
import { quote } from '../../core/errors/text.js';
import type { Bus, Message, RequestManyOptions } from '../../core/extension.js';
import { extensionOf, packetOf, REQUEST_TIMEOUT, readReplyMetadata } from '../../core/extension.js';

const DONE = { done: true, value: undefined } as const;

/** The first reply, and whether it is the whole result or the start of a stream. */
interface FirstReply {
  readonly first: Message | undefined;
  readonly streams: boolean;
}

/** One call. It is both a promise and an async iterable, since only the service knows which its method returns. */
export class Call implements Promise<unknown>, AsyncIterable<unknown> {
  readonly [Symbol.toStringTag] = 'RemoteCall';
  readonly #replies: AsyncIterator<Message>;
  readonly #firstReply: Promise<FirstReply>;
  #observed = false;
  #started = false;
  #returned = false;

  constructor(bus: Bus, channel: string, args: unknown[], options: RequestManyOptions) {
    this.#replies = bus.requestMany(channel, args, options)[Symbol.asyncIterator]();
    this.#firstReply = this.#readFirst(channel, options.timeout ?? REQUEST_TIMEOUT);
    this.#firstReply.catch((cause) => {
      if (this.#observed || options.signal?.aborted) return;
      extensionOf(bus).reporter.report(wrapError(`A call of ${quote(channel)} failed while nobody awaited it`, cause));
    });
  }

  // biome-ignore lint/suspicious/noThenProperty: a native promise could not tell whether anybody waits for it.
  then<A = unknown, B = never>(
    onValue?: ((value: unknown) => A | PromiseLike<A>) | null,
    onFailure?: ((reason: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    this.#observed = true;
    const values = { [Symbol.asyncIterator]: () => this[Symbol.asyncIterator]() };
    return this.#firstReply.then(({ first, streams }) => (streams ? values : first?.data)).then(onValue, onFailure);
  }

  catch<B = never>(onFailure?: ((reason: unknown) => B | PromiseLike<B>) | null): Promise<unknown> {
    return this.then(undefined, onFailure);
  }

  finally(onEnd?: (() => void) | null): Promise<unknown> {
    return this.then().finally(onEnd);
  }

  [Symbol.asyncIterator](): AsyncIterator<unknown> {
    this.#observed = true;
    return {
      next: () => this.#next(),
      return: async () => {
        this.#returned = true;
        await this.#replies.return?.();
        return DONE;
      },
    };
  }

  async #readFirst(channel: string, timeout: number): Promise<FirstReply> {
    // `requestMany` ends quietly when nobody answers, just as it does for an empty stream. This timer is set before
    // the request's own, so it fires first.
    let expired = false;
    const timer = setTimeout(() => (expired = true), timeout);
    const next = await this.#replies.next().finally(() => clearTimeout(timer));
    if (next.done && expired) {
      const text = `The call of ${quote(channel)} was not answered within ${timeout} ms.`;
      throw new MessagingError('TIMEOUT', `${text} Check that the service is running, or raise "timeout".`);
    }
    if (next.done) return { first: undefined, streams: true };
    const streams = readReplyMetadata(packetOf(next.value))?.status === 'more';
    // A third-party responder never says that it has finished.
    if (!streams) await this.#replies.return?.();
    return { first: next.value, streams };
  }

  async #next(): Promise<IteratorResult<unknown>> {
    const { first } = await this.#firstReply;
    const isFirst = !this.#started;
    this.#started = true;
    if (this.#returned || !first) return DONE;
    const next = isFirst ? { done: false, value: first } : await this.#replies.next();
    if (next.done) return DONE;
    try {
      return { done: false, value: next.value.data };
    } catch (error) {
      await this.#replies.return?.();
      throw error;
    }
  }
}
