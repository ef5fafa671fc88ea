import type { Packet } from '../../../core/adapter/contract.js';
import type { ClientError } from '../../client-error.js';
import { openPaused, type PausedConsumer } from '../../session/paused-consumer.js';
import type { Session } from '../../session/session.js';
import { type Audience, filterForSession, withAudience } from './audience.js';
import type { WampConnection } from './connection.js';
import { type Content, decode, encode } from './payloads.js';

interface Subscription {
  readonly id: number;
  readonly consumer: Promise<PausedConsumer>;
  closed?: boolean;
}

/** One WAMP client's publishes and subscriptions. Its calls reject with a `ClientError`. */
export class Topics {
  readonly #connection: WampConnection;
  readonly #session: Session;
  /** `maxSubscriptions` limits its size, since a subscription that the session refuses is removed at once. */
  readonly #byUri = new Map<string, Subscription>();
  #latestId = 0;

  constructor(connection: WampConnection, session: Session) {
    this.#connection = connection;
    this.#session = session;
  }

  async publish(channel: string, content: Content, audience: Audience): Promise<void> {
    const packet = encode(this.#connection, channel, withAudience(content, audience));
    await this.#session.send({ ...packet, kind: 'event' });
  }

  /** Subscribing twice to one URI gives the same subscription. `confirm` is called before any `onEvent`. */
  async subscribe(
    uri: string,
    channel: string,
    onEvent: (content: Content, id: number) => void,
    confirm?: (id: number) => void,
  ): Promise<void> {
    const subscription = this.#byUri.get(uri) ?? this.#open(uri, channel, onEvent);
    const consumer = await subscription.consumer;
    confirm?.(subscription.id);
    consumer.start();
  }

  uriOf(id: number): string | undefined {
    for (const [uri, subscription] of this.#byUri) if (subscription.id === id) return uri;
    return undefined;
  }

  async unsubscribe(uri: string): Promise<void> {
    const subscription = this.#byUri.get(uri);
    if (!subscription) return;
    this.#byUri.delete(uri);
    subscription.closed = true;
    await (await subscription.consumer).close();
  }

  #open(uri: string, pattern: string, onEvent: (content: Content, id: number) => void): Subscription {
    const id = ++this.#latestId;
    const consumer = openPaused(
      this.#session,
      { role: 'subscriber', pattern },
      {
        deliver: ({ packet, settlement }) => {
          if (!subscription.closed) this.#deliver(packet, (content) => onEvent(content, id));
          settlement?.ack();
        },
        lost: () => this.#connection.onConsumerLost(),
      },
    );
    const subscription: Subscription = { id, consumer };
    this.#byUri.set(uri, subscription);
    consumer.catch(() => this.#byUri.delete(uri));
    return subscription;
  }

  #deliver(packet: Packet, onEvent: (content: Content) => void): void {
    const connection = this.#connection;
    try {
      const content = filterForSession(connection.wampSession, packet.channel, decode(connection, packet));
      if (content) onEvent(content);
    } catch (error) {
      connection.notify(error as ClientError, 1);
    }
  }
}
