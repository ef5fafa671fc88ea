import {
  CONTROL_PREFIX,
  type Consumer,
  type ConsumerSpec,
  type Delivery,
  Matcher,
  type Receiver,
} from '../../../src/core/adapter/index.js';
import type { Cluster } from '../client/cluster.js';
import { Tail } from './groupless-consumer.js';

/** Reads the control topic once for all of a connection's responders, and for as long as there is one. */
export class Switchboard {
  readonly #cluster: Cluster;
  readonly #receivers = new Matcher<Receiver>();
  #count = 0;
  #tail: Promise<Tail> | undefined;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  async consume(spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    const everything = { ...spec, pattern: `${CONTROL_PREFIX}#` };
    this.#tail ??= new Tail(this.#cluster, everything, { deliver: (one) => this.#route(one) }).open();
    const tail = this.#tail;
    this.#count++;
    this.#receivers.add(spec.pattern, receiver);
    const stop = async (): Promise<void> => this.#receivers.delete(spec.pattern, receiver);
    const close = async (): Promise<void> => {
      await stop();
      if (--this.#count > 0) return;
      this.#tail = undefined;
      await tail.then((open) => open.close()).catch(() => {});
    };
    try {
      await tail;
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
