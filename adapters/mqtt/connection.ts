import type { IClientOptions } from 'mqtt';
import {
  type Capabilities,
  type ConnectContext,
  type Connection,
  type Consumer,
  type ConsumerSpec,
  type OutgoingPacket,
  onAbort,
  type Receiver,
} from '../../src/core/adapter/index.js';
import { notEncrypted } from '../shared/tls.js';
import { ClientConnection, type Qos } from './client-connection.js';
import type { Settings } from './options.js';
import { Publisher } from './publisher.js';
import { ReplyMux } from './reply-mux.js';
import { SubscriberPool } from './subscriber-pool.js';

const MAX_SEND_WINDOW = 1000;
/** Version 3.1.1 cannot say how many QoS 2 messages the broker will hold. This is Mosquitto's default. */
const BLIND_QOS2_WINDOW = 20;

/** The connection that publishes and takes replies, and with it the lanes of the bus's subscriptions. */
export class MqttConnection implements Connection {
  readonly capabilities: Capabilities;
  readonly sendWindow: number;
  readonly #session: ClientConnection;
  readonly #switchboard: ReplyMux;
  readonly #lanes: SubscriberPool;
  readonly #qos: Qos;
  readonly #publisher: Publisher;

  static async open(settings: Settings, context: ConnectContext, will: IClientOptions['will']): Promise<Connection> {
    if (context.tls && (settings.protocol === 'mqtt' || settings.protocol === 'ws')) {
      throw notEncrypted(settings.url.safe, 'mqtts:// or mqtt+wss://');
    }
    const switchboard = new ReplyMux();
    const session: ClientConnection = new ClientConnection(settings, context, {
      clientId: context.clientId,
      receiveMaximum: 65_535,
      will,
      receive: (packet) => switchboard.receive(session, packet),
      lost: context.lost,
    });
    onAbort(context.signal, () => void session.close());
    await session.open();
    return new MqttConnection(settings, context, session, switchboard);
  }

  private constructor(settings: Settings, context: ConnectContext, session: ClientConnection, switchboard: ReplyMux) {
    const broker = session.connack.properties ?? {};
    const v5 = settings.version !== '3.1.1';
    const qos = Math.min(settings.qos ?? 1, broker.maximumQoS ?? 2) as Qos;
    const shares = v5 && broker.sharedSubscriptionAvailable !== false;
    this.capabilities = {
      headers: v5,
      confirms: qos > 0,
      groups: shares,
      durableGroups: shares && qos > 0 && context.stableClientId,
      failover: false,
      exclusive: false,
      replay: false,
      retain: broker.retainAvailable !== false,
      ttl: v5,
      requests: v5,
      noResponder: v5 && qos > 0,
      dotSeparator: false,
    };
    this.sendWindow = Math.min(
      broker.receiveMaximum ?? (!v5 && qos === 2 ? BLIND_QOS2_WINDOW : Infinity),
      MAX_SEND_WINDOW,
    );
    this.#session = session;
    this.#switchboard = switchboard;
    this.#lanes = new SubscriberPool(settings, context, qos);
    this.#qos = qos;
    this.#publisher = new Publisher(session, v5);
  }

  send(packet: OutgoingPacket): Promise<void> {
    // Requests stay below QoS 2, whose handshake does not say that nobody listens.
    return this.#publisher.send(
      packet,
      !packet.confirm ? 0 : packet.kind === 'event' ? this.#qos : Math.min(this.#qos, 1),
    );
  }

  consume(spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    if (spec.role === 'subscriber' || spec.role === 'responder') return this.#lanes.consume(spec, receiver);
    return this.#switchboard.consume(this.#session, spec.pattern, Math.min(this.#qos, 1) as Qos, receiver);
  }

  declare(pattern: string, group: string): Promise<void> {
    return this.#lanes.declare(pattern, group);
  }

  async close(): Promise<void> {
    await Promise.all([this.#lanes.close(), this.#session.close()]);
  }
}
