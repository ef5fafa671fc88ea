import type { Consumer, ConsumerSpec, Delivery, Receiver } from '../../../src/core/adapter/index.js';
import { CONTROL_PREFIX, Matcher } from '../../../src/core/adapter/index.js';
import type { Cluster } from '../client/cluster.js';
import { GrouplessConsumer } from './groupless-consumer.js';

/** Shares one consumer of the control topic among a connection's responders, and closes it with the last of them. */
export class ControlTopicMux {
  readonly #cluster: Cluster;
  readonly #receivers = new Matcher<Receiver>();
  #count = 0;
  #consumer: Promise<GrouplessConsumer> | undefined;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  async consume(spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    const allChannels = { ...spec, pattern: `${CONTROL_PREFIX}#` };
    this.#consumer ??= new GrouplessConsumer(this.#cluster, allChannels, { deliver: (one) => this.#route(one) }).open();
    const consumer = this.#consumer;
    this.#count++;
    this.#receivers.add(spec.pattern, receiver);
    const stop = async (): Promise<void> => this.#receivers.delete(spec.pattern, receiver);
    const close = async (): Promise<void> => {
      await stop();
      if (--this.#count > 0) return;
      this.#consumer = undefined;
      await consumer.then((open) => open.close()).catch(() => {});
    };
    try {
      await consumer;
      return { stop, close };
    } catch (error) {
      await close();
      throw error;
    }
  }

  #route({ packet, native, ack }: Delivery): void {
    ack();
    for (const receiver of this.#receivers.match(packet.channel)) receiver.deliver({ packet, native, ack });
  }
}
