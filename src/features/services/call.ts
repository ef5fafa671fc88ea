import type { Bus } from '../../core/bus/bus.js';
import { type Message, ReceivedMessage } from '../../core/bus/message.js';
import { MessageBus } from '../../core/bus/message-bus.js';
import type { RequestManyOptions } from '../../core/bus/options.js';
import { REQUEST_TIMEOUT, readReplyMetadata } from '../../core/bus/request/protocol.js';
import { codeOf, MessagingError } from '../../core/errors/messaging-error.js';
import { quote, reasonOf } from '../../core/errors/text.js';

const DONE = { done: true, value: undefined } as const;

/** The first reply, and whether it is the whole result or the start of a stream. */
interface Opening {
  readonly first: Message | undefined;
  readonly streams: boolean;
}

/** One call. It is both a promise and an async iterable, since only the service knows which its method returns. */
export class Call implements Promise<unknown>, AsyncIterable<unknown> {
  readonly [Symbol.toStringTag] = 'RemoteCall';
  readonly #replies: AsyncIterator<Message>;
  readonly #opening: Promise<Opening>;
  #observed = false;
  #begun = false;
  #over = false;

  constructor(bus: Bus, channel: string, args: unknown[], options: RequestManyOptions) {
    this.#replies = bus.requestMany(channel, args, options)[Symbol.asyncIterator]();
    this.#opening = this.#open(channel, options.timeout ?? REQUEST_TIMEOUT);
    this.#opening.catch((cause) => {
      if (this.#observed || options.signal?.aborted) return;
      const code = codeOf(cause);
      const text = `A call of ${quote(channel)} failed while nobody awaited it: ${reasonOf(cause)}.`;
      MessageBus.coreOf(bus).reporter.report(new MessagingError(code, text, { cause }));
    });
  }

  // biome-ignore lint/suspicious/noThenProperty: a native promise could not tell whether anybody waits for it.
  then<A = unknown, B = never>(
    onValue?: ((value: unknown) => A | PromiseLike<A>) | null,
    onFailure?: ((reason: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    this.#observed = true;
    const values = { [Symbol.asyncIterator]: () => this[Symbol.asyncIterator]() };
    return this.#opening.then(({ first, streams }) => (streams ? values : first?.data)).then(onValue, onFailure);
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
        this.#over = true;
        await this.#replies.return?.();
        return DONE;
      },
    };
  }

  async #open(channel: string, timeout: number): Promise<Opening> {
    // `requestMany` ends quietly when nobody answers, just as it does for an empty stream. Set first, this fires first.
    let expired = false;
    const timer = setTimeout(() => (expired = true), timeout);
    const next = await this.#replies.next().finally(() => clearTimeout(timer));
    if (next.done && expired) {
      const text = `The call of ${quote(channel)} was not answered within ${timeout} ms.`;
      throw new MessagingError('TIMEOUT', `${text} Check that the service is running, or raise "timeout".`);
    }
    if (next.done) return { first: undefined, streams: true };
    const streams = readReplyMetadata(ReceivedMessage.packetOf(next.value))?.status === 'more';
    // A foreign responder never says that it has finished.
    if (!streams) await this.#replies.return?.();
    return { first: next.value, streams };
  }

  async #next(): Promise<IteratorResult<unknown>> {
    const { first } = await this.#opening;
    const isFirst = !this.#begun;
    this.#begun = true;
    if (this.#over || !first) return DONE;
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
