import {
  type Adapter,
  type Capabilities,
  type Connection,
  type Consumer,
  type ConsumerSpec,
  Fifo,
  MessagingError,
  matches,
  type Packet,
  quote,
  type Receiver,
} from 'patchbus/adapter';

const MAX_BACKLOG = 10_000;

const capabilities: Capabilities = {
  headers: true,
  confirms: true,
  groups: false,
  durableGroups: false,
  failover: false,
  exclusive: false,
  replay: false,
  retain: false,
  ttl: false,
  requests: false,
  noResponder: false,
  dotSeparator: false,
};

/** One consumer, with the backlog that a real broker would keep for it. */
class HubConsumer implements Consumer {
  readonly backlog = new Fifo<Packet>();
  readonly pattern: string;
  readonly #receiver: Receiver;
  readonly #unsubscribe: () => void;
  #credit: number;
  #stopped = false;

  constructor({ pattern, prefetch }: ConsumerSpec, receiver: Receiver, unsubscribe: () => void) {
    this.pattern = pattern;
    this.#credit = prefetch;
    this.#receiver = receiver;
    this.#unsubscribe = unsubscribe;
  }

  /** Delivers in a microtask, because `ack` calls this and may itself be called from inside `deliver`. */
  scheduleDelivery(): void {
    queueMicrotask(() => {
      while (!this.#stopped && this.#credit > 0 && this.backlog.size > 0) {
        this.#credit--;
        this.#receiver.deliver({ packet: this.backlog.shift() as Packet, ack: () => this.#acknowledge() });
      }
    });
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    this.#unsubscribe();
  }

  close(): Promise<void> {
    return this.stop();
  }

  #acknowledge(): void {
    this.#credit++;
    this.scheduleDelivery();
  }
}

/** A broker inside the process. Buses that connect to the same hub reach each other. */
export function hub(): Adapter {
  const owners = new Map<HubConsumer, Connection>();

  async function connect(): Promise<Connection> {
    const connection: Connection = {
      capabilities,
      sendWindow: 100,
      async send(packet) {
        const targets = [...owners.keys()].filter(({ pattern }) => matches(pattern, packet.channel));
        if (targets.some(({ backlog }) => backlog.size >= MAX_BACKLOG)) {
          throw new MessagingError('OVERFLOW', `A subscriber to ${quote(packet.channel)} is behind. Try again later.`);
        }
        for (const consumer of targets) {
          consumer.backlog.push({ ...packet, body: Uint8Array.from(packet.body) });
          consumer.scheduleDelivery();
        }
      },
      async consume(spec, receiver) {
        const consumer: HubConsumer = new HubConsumer(spec, receiver, () => owners.delete(consumer));
        owners.set(consumer, connection);
        return consumer;
      },
      async declare() {
        throw new MessagingError('UNSUPPORTED', 'The hub has no groups.');
      },
      async close() {
        for (const [consumer, owner] of owners) if (owner === connection) await consumer.close();
      },
    };
    return connection;
  }

  return { name: 'The hub', url: 'hub://local', connect };
}
