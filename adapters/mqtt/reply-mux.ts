import type { IPublishPacket } from 'mqtt';
import { type Consumer, Matcher, type Receiver } from '../../src/core/adapter/index.js';
import type { ClientConnection, Qos } from './client-connection.js';
import { fromPublish, toFilter } from './message-mapping.js';

const settled = (): void => {};

/** Takes replies and control messages on the publishing connection. They never wait, so they need no lane. */
export class ReplyMux {
  readonly #receivers = new Matcher<Receiver>();
  /** How many consumers want each filter: to the broker they are one subscription. */
  readonly #users = new Map<string, number>();

  receive(session: ClientConnection, publish: IPublishPacket): void {
    session.acknowledge(publish);
    const delivery = { packet: fromPublish(publish), native: publish, ack: settled };
    for (const receiver of this.#receivers.match(publish.topic)) receiver.deliver(delivery);
  }

  async consume(session: ClientConnection, pattern: string, qos: Qos, receiver: Receiver): Promise<Consumer> {
    const filter = toFilter(pattern);
    const release = async (): Promise<void> => {
      this.#receivers.delete(pattern, receiver);
      const users = (this.#users.get(filter) ?? 1) - 1;
      if (users > 0) return void this.#users.set(filter, users);
      this.#users.delete(filter);
      // Not awaited: nothing depends on the answer, and a stalled connection would hold up closing.
      session.unsubscribe(filter).catch(() => {});
    };
    this.#receivers.add(pattern, receiver);
    this.#users.set(filter, (this.#users.get(filter) ?? 0) + 1);
    try {
      await session.subscribe(filter, qos, false);
    } catch (error) {
      await release();
      throw error;
    }
    return { stop: async () => {}, close: release };
  }
}
