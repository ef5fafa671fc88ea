import type { ChannelLike } from '../channels/typed-channel.js';
import { MessagingError } from '../errors/messaging-error.js';
import {
  type Bus,
  type CloseOptions,
  INTERNAL,
  type InternalSubscribeOptions,
  type Message,
  type Subscription,
} from '../extension.js';

/** A route's subscription. It can be closed while it opens, and handles its waiting messages before it closes. */
export class RouteSubscription {
  readonly #opening = new AbortController();
  #subscription: Subscription | undefined;

  async open(
    bus: Bus,
    target: ChannelLike,
    handler: (message: Message) => unknown,
    given: InternalSubscribeOptions,
  ): Promise<void> {
    const options = { ...given, signal: this.#opening.signal, [INTERNAL]: { ...given[INTERNAL], drainOnClose: true } };
    // The overloads differ only in the type of the payload.
    this.#subscription = await bus.subscribe(target as string, handler, options);
  }

  async close(options?: CloseOptions): Promise<void> {
    if (this.#subscription) await this.#subscription.close(options);
    else this.#opening.abort(new MessagingError('CLOSED', 'The route was closed as it opened.'));
  }
}
