import type {
  Capabilities,
  Connection,
  Consumer,
  ConsumerSpec,
  OutgoingPacket,
  Receiver,
} from '../../src/core/adapter/index.js';
import type { Broker } from './broker.js';
import { yieldBriefly } from './yield.js';

const CAPABILITIES: Capabilities = {
  headers: true,
  confirms: true,
  groups: true,
  durableGroups: true,
  failover: true,
  exclusive: true,
  replay: true,
  retain: true,
  ttl: true,
  requests: true,
  noResponder: true,
  dotSeparator: false,
  deliveryCounts: true,
};

/** One bus's connection to a memory broker. */
export class MemoryConnection implements Connection {
  readonly capabilities = CAPABILITIES;
  readonly sendWindow = 1000;
  readonly #broker: Broker;
  readonly #maxQueued: number;
  readonly #consumers = new Set<Consumer>();

  constructor(broker: Broker, maxQueued: number) {
    this.#broker = broker;
    this.#maxQueued = maxQueued;
  }

  send(packet: OutgoingPacket): Promise<void> {
    try {
      this.#broker.publish(packet, this.#maxQueued);
    } catch (error) {
      return Promise.reject(error);
    }
    return yieldBriefly();
  }

  async consume(spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    const consumer = this.#broker.consume(spec, receiver);
    this.#consumers.add(consumer);
    return { stop: consumer.stop, close: () => this.#release(consumer) };
  }

  async declare(pattern: string, group: string): Promise<void> {
    this.#broker.declare(pattern, group);
  }

  async close(): Promise<void> {
    await Promise.all([...this.#consumers].map((consumer) => this.#release(consumer)));
  }

  async #release(consumer: Consumer): Promise<void> {
    if (this.#consumers.delete(consumer)) await consumer.close();
  }
}
