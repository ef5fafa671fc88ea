import type { Adapter, ConnectContext, Connection, Delivery } from '../core/adapter/index.js';

/** Wraps an adapter, to count its deliveries, to see its progress and to cut its connection. */
export class SpyAdapter {
  readonly adapter: Adapter;
  /** The deliveries that the application's subscriptions have been given, and those not yet settled. */
  delivered = 0;
  unsettled = 0;
  mostUnsettled = 0;
  /** When the adapter last connected, delivered a message, or completed a `send`, `declare` or `consume`. */
  progressAt = 0;
  #context: ConnectContext | undefined;
  #blocked = false;

  constructor(inner: Adapter) {
    this.adapter = {
      name: inner.name,
      url: inner.url,
      scope: inner.scope,
      protocol: inner.protocol,
      checkName: (name) => inner.checkName?.(name),
      connect: async (context) => {
        if (this.#blocked) throw new Error('the test keeps the connection down');
        this.#context = context;
        return this.#watch(await this.#track(inner.connect(context)));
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
      send: (packet) => this.#track(connection.send(packet)),
      declare: (pattern, group) => this.#track(connection.declare(pattern, group)),
      close: () => connection.close(),
      consume: (spec, receiver) => {
        const deliver = (delivery: Delivery): void => {
          this.progressAt = Date.now();
          receiver.deliver(spec.role === 'subscriber' ? this.#count(delivery) : delivery);
        };
        return this.#track(connection.consume(spec, { deliver, lost: (cause) => receiver.lost(cause) }));
      },
    };
  }

  #track<T>(work: Promise<T>): Promise<T> {
    // The caller gets the same promise, and handles its failure.
    work.then(() => (this.progressAt = Date.now())).catch(() => {});
    return work;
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
    const reject = delivery.reject && settling(() => delivery.reject?.());
    return { packet, redeliveries, native, ack: settling(() => delivery.ack()), requeue, reject };
  }
}
