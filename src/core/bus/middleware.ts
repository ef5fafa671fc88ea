import { isPromiseLike } from '../async/waiting.js';
import { MessagingError } from '../errors/messaging-error.js';
import { isRecord } from '../options/check-options.js';
import type { Message } from './message.js';

/** A message before it is encoded. Middleware may change what is not read-only. */
export interface OutgoingMessage {
  readonly kind: 'event' | 'request' | 'reply';
  /** For a reply, the requester's address. */
  readonly channel: string;
  /** As given to `channel()`, if the channel is typed. */
  readonly template: string | undefined;
  data: unknown;
  headers: Record<string, string>;
  key: string | undefined;
  id: string | undefined;
  contentType: string | undefined;
}

/** The subscriber, responder or requester that an incoming message is for. */
export interface Recipient {
  /** A subscriber takes an `'event'`, a responder a `'request'` and a requester a `'reply'`. */
  readonly kind: 'event' | 'request' | 'reply';
  /** For a reply, the channel of its request. */
  readonly pattern: string;
  /** As given to `channel()`, if the channel is typed. */
  readonly template: string | undefined;
  readonly group: string | undefined;
}

/**
 * Runs around each message that is sent or received. Call `next` once to go on; not calling it drops the message.
 *
 * @example
 * const remove = bus.use({
 *   outgoing(message, next) {
 *     message.headers.tenant = currentTenant();
 *     return next();
 *   },
 * });
 */
export interface Middleware {
  /** Runs for each publish, request and reply. `next` resolves when the broker has the message. */
  outgoing?(message: OutgoingMessage, next: () => Promise<void>): unknown;
  /** Runs around each attempt of a handler or responder, and for each reply. A throw counts as the handler's. */
  incoming?(message: Message, next: () => Promise<void>, recipient: Recipient): unknown;
}

type Hook<M, Context> = (message: M, next: () => Promise<void>, context: Context) => unknown;

/** What `next` returns: a promise that records whether the hook has awaited it. */
class Continuation extends Promise<undefined> {
  observed = false;
  finished = false;

  static override get [Symbol.species](): PromiseConstructor {
    return Promise;
  }

  static of(work: Promise<void>): Continuation {
    const continuation = new Continuation((resolve) => resolve(work as Promise<undefined>));
    const finish = (): void => {
      continuation.finished = true;
    };
    continuation.then(finish, finish);
    continuation.observed = false;
    return continuation;
  }

  // biome-ignore lint/suspicious/noThenProperty: `await` calls this, which is how it is noticed
  override then<A, B>(
    onValue?: ((value: undefined) => A | PromiseLike<A>) | null,
    onFailure?: ((reason: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    this.observed = true;
    return super.then(onValue, onFailure);
  }
}

/** The hooks for one direction, outermost first. A message keeps those it started with. */
export class Chain<M, Context> {
  #hooks: readonly Hook<M, Context>[] = [];

  get empty(): boolean {
    return this.#hooks.length === 0;
  }

  add(hook: Hook<M, Context>): () => void {
    this.#hooks = [...this.#hooks, hook];
    return () => {
      this.#hooks = this.#hooks.filter((other) => other !== hook);
    };
  }

  run(message: M, last: () => unknown, context: Context): Promise<void> {
    const hooks = this.#hooks;
    const enter = async (index: number): Promise<void> => {
      const hook = hooks[index];
      if (!hook) return void (await last());
      let inner: Continuation | undefined;
      const result = hook(
        message,
        () => {
          inner ??= Continuation.of(enter(index + 1));
          return inner;
        },
        context,
      );
      if (isPromiseLike(result)) await result;
      // A hook that forgot to await `next` must neither hide a failure nor get a message acknowledged early.
      if (inner && !(inner.observed && inner.finished)) await inner;
    };
    return enter(0);
  }
}

export class MiddlewareStack {
  readonly outgoing = new Chain<OutgoingMessage, undefined>();
  readonly incoming = new Chain<Message, Recipient>();

  use(middleware: Middleware): () => void {
    const hooks = isRecord(middleware) ? [middleware.outgoing, middleware.incoming].filter(Boolean) : [];
    if (hooks.length === 0 || hooks.some((hook) => typeof hook !== 'function')) {
      const text = 'use() takes an object with outgoing(message, next), incoming(message, next), or both.';
      throw new MessagingError('INVALID_OPTION', text);
    }
    const removers = [
      middleware.outgoing && this.outgoing.add(middleware.outgoing.bind(middleware)),
      middleware.incoming && this.incoming.add(middleware.incoming.bind(middleware)),
    ];
    return () => {
      for (const remove of removers) remove?.();
    };
  }
}
