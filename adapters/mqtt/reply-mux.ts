import type { IPublishPacket } from 'mqtt';
import { type Consumer, Matcher, type Receiver } from '../../src/core/adapter/index.js';
import { toFilter, toPacket } from './message-mapping.js';
import type { Qos, Socket } from './socket.js';

const ignore = (): void => {};

/** Receives replies and control messages on the publishing socket. They are handled at once, so need no prefetch. */
export class ReplyMux {
  readonly #receivers = new Matcher<Receiver>();
  /** The number of consumers of each filter, which share one subscription on the broker. */
  readonly #refCounts = new Map<string, number>();

  receive(socket: Socket, publish: IPublishPacket): void {
    socket.acknowledge(publish);
    const delivery = { packet: toPacket(publish), native: publish, ack: ignore };
    for (const receiver of this.#receivers.match(publish.topic)) receiver.deliver(delivery);
  }

  async consume(socket: Socket, pattern: string, qos: Qos, receiver: Receiver): Promise<Consumer> {
    const filter = toFilter(pattern);
    const release = async (): Promise<void> => {
      this.#receivers.delete(pattern, receiver);
      const remaining = (this.#refCounts.get(filter) ?? 1) - 1;
      if (remaining > 0) return void this.#refCounts.set(filter, remaining);
      this.#refCounts.delete(filter);
      // Not awaited: nothing depends on the UNSUBACK, and a stalled connection would hold up closing.
      socket.unsubscribe(filter).catch(() => {});
    };
    this.#receivers.add(pattern, receiver);
    this.#refCounts.set(filter, (this.#refCounts.get(filter) ?? 0) + 1);
    try {
      await socket.subscribe(filter, qos, false);
    } catch (error) {
      await release();
      throw error;
    }
    return { stop: async () => {}, close: release };
  }
}
