import type { IClientOptions } from 'mqtt';
import type {
  Capabilities,
  ConnectContext,
  Connection,
  Consumer,
  ConsumerSpec,
  OutgoingPacket,
  Receiver,
} from '../../src/core/adapter/index.js';
import { onAbort } from '../../src/core/adapter/index.js';
import { notEncrypted } from '../shared/errors.js';
import type { Settings } from './options.js';
import { Publisher } from './publisher.js';
import { ReplyMux } from './reply-mux.js';
import { warnLowerQos } from './reports.js';
import { type Qos, Socket } from './socket.js';
import { SubscriberPool } from './subscriber-pool.js';

const MAX_SEND_WINDOW = 1000;
/** Version 3.1.1 has no Receive Maximum, so assume Mosquitto's default limit on QoS 2 messages in flight. */
const V3_QOS2_WINDOW = 20;

/** A bus's sockets to the broker: one that publishes and receives replies, and a pool for its subscriptions. */
export class MqttConnection implements Connection {
  readonly capabilities: Capabilities;
  readonly sendWindow: number;
  readonly #socket: Socket;
  readonly #replies: ReplyMux;
  readonly #subscribers: SubscriberPool;
  readonly #qos: Qos;
  readonly #publisher: Publisher;

  static async open(settings: Settings, context: ConnectContext, will: IClientOptions['will']): Promise<Connection> {
    if (context.tls && (settings.protocol === 'mqtt' || settings.protocol === 'ws')) {
      throw notEncrypted(settings.url.safe, 'mqtts:// or mqtt+wss://');
    }
    const replies = new ReplyMux();
    const socket: Socket = new Socket(settings, context, {
      clientId: context.clientId,
      receiveMaximum: 65_535,
      will,
      receive: (packet) => replies.receive(socket, packet),
      lost: context.lost,
    });
    onAbort(context.signal, () => void socket.close());
    await socket.open();
    return new MqttConnection(settings, context, socket, replies);
  }

  private constructor(settings: Settings, context: ConnectContext, socket: Socket, replies: ReplyMux) {
    const broker = socket.connack.properties ?? {};
    const v5 = settings.version !== '3.1.1';
    const qos = Math.min(settings.qos ?? 1, broker.maximumQoS ?? 2) as Qos;
    if (qos < (settings.qos ?? 1)) warnLowerQos(context, settings.qos ?? 1, qos);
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
      deliveryCounts: false,
    };
    this.sendWindow = Math.min(
      broker.receiveMaximum ?? (!v5 && qos === 2 ? V3_QOS2_WINDOW : Infinity),
      MAX_SEND_WINDOW,
    );
    this.#socket = socket;
    this.#replies = replies;
    this.#subscribers = new SubscriberPool(settings, context, qos);
    this.#qos = qos;
    this.#publisher = new Publisher(socket, context, v5);
  }

  send(packet: OutgoingPacket): Promise<void> {
    // Requests and replies use at most QoS 1, since the QoS 2 handshake does not report "no matching subscribers".
    const qos = packet.kind === 'event' ? this.#qos : Math.min(this.#qos, 1);
    return this.#publisher.send(packet, packet.confirm ? qos : 0);
  }

  consume(spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    if (spec.role === 'subscriber' || spec.role === 'responder') return this.#subscribers.consume(spec, receiver);
    return this.#replies.consume(this.#socket, spec.pattern, Math.min(this.#qos, 1) as Qos, receiver);
  }

  declare(pattern: string, group: string): Promise<void> {
    return this.#subscribers.declare(pattern, group);
  }

  async close(): Promise<void> {
    await Promise.all([this.#subscribers.close(), this.#socket.close()]);
  }
}
