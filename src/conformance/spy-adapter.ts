import type { Adapter, ConnectContext, Connection, Delivery } from '../core/adapter/index.js';

/** Stands between the core and an adapter, to count what is unsettled and to take the connection away. */
export class SpyAdapter {
  readonly adapter: Adapter;
  /** The deliveries that the application's subscriptions have been given, and those not yet settled. */
  delivered = 0;
  unsettled = 0;
  mostUnsettled = 0;
  #context: ConnectContext | undefined;
  #blocked = false;

  constructor(inner: Adapter) {
    this.adapter = {
      name: inner.name,
      url: inner.url,
      checkName: (name) => inner.checkName?.(name),
      connect: async (context) => {
        if (this.#blocked) throw new Error('the test keeps the connection down');
        this.#context = context;
        return this.#watch(await inner.connect(context));
      },
    };
  }

  /** Ends the connection with nothing more acknowledged, and keeps it down until `allowReconnect`. */
  cut(): void {
    this.#blocked = true;
    this.#context?.lost(new Error('the test cut the connection'));
  }

  allowReconnect(): void {
    this.#blocked = false;
  }

  #watch(connection: Connection): Connection {
    return {
      capabilities: connection.capabilities,
      get sendWindow() {
        return connection.sendWindow;
      },
      send: (packet) => connection.send(packet),
      declare: (pattern, group) => connection.declare(pattern, group),
      close: () => connection.close(),
      consume: (spec, receiver) =>
        connection.consume(spec, {
          deliver: (delivery) => receiver.deliver(spec.role === 'subscriber' ? this.#count(delivery) : delivery),
          lost: (cause) => receiver.lost(cause),
        }),
    };
  }

  #count(delivery: Delivery): Delivery {
    this.delivered++;
    this.mostUnsettled = Math.max(this.mostUnsettled, ++this.unsettled);
    const settling = (settle: () => void) => (): void => {
      this.unsettled--;
      settle();
    };
    const { packet, redeliveries, native } = delivery;
    const requeue = delivery.requeue && settling(() => delivery.requeue?.());
    return { packet, redeliveries, native, ack: settling(() => delivery.ack()), ...(requeue && { requeue }) };
  }
}
