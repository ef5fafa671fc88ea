import type { IPublishPacket } from 'mqtt';
import { type Consumer, Matcher, type Receiver } from '../../src/core/adapter/index.js';
import type { ClientConnection, Qos } from './client-connection.js';
import { fromPublish, toFilter } from './message-mapping.js';

const noop = (): void => {};

/** Receives replies and control messages on the publishing connection. They are handled at once, so need no prefetch. */
export class ReplyMux {
  readonly #receivers = new Matcher<Receiver>();
  /** The number of consumers of each filter, which share one subscription on the broker. */
  readonly #refCounts = new Map<string, number>();

  receive(connection: ClientConnection, publish: IPublishPacket): void {
    connection.acknowledge(publish);
    const delivery = { packet: fromPublish(publish), native: publish, ack: noop };
    for (const receiver of this.#receivers.match(publish.topic)) receiver.deliver(delivery);
  }

  async consume(connection: ClientConnection, pattern: string, qos: Qos, receiver: Receiver): Promise<Consumer> {
    const filter = toFilter(pattern);
    const release = async (): Promise<void> => {
      this.#receivers.delete(pattern, receiver);
      const remaining = (this.#refCounts.get(filter) ?? 1) - 1;
      if (remaining > 0) return void this.#refCounts.set(filter, remaining);
      this.#refCounts.delete(filter);
      // Not awaited: nothing depends on the UNSUBACK, and a stalled connection would hold up closing.
      connection.unsubscribe(filter).catch(() => {});
    };
    this.#receivers.add(pattern, receiver);
    this.#refCounts.set(filter, (this.#refCounts.get(filter) ?? 0) + 1);
    try {
      await connection.subscribe(filter, qos, false);
    } catch (error) {
      await release();
      throw error;
    }
    return { stop: async () => {}, close: release };
  }
}
