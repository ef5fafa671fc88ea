import {
  type Capabilities,
  CONTROL_PREFIX,
  type ConnectContext,
  type Connection,
  type Consumer,
  type ConsumerSpec,
  DEAD_LETTER_GROUP,
  isInternal,
  MessagingError,
  type OutgoingPacket,
  onAbort,
  quote,
  type Receiver,
} from '../../src/core/adapter/index.js';
import { notEncrypted } from '../shared/errors.js';
import { tryHosts } from '../shared/network.js';
import { type ConsumerDeps, QueueConsumer } from './consumer.js';
import { consumeDirectReplies, type Inbox } from './direct-replies.js';
import { toPublication } from './message-mapping.js';
import type { Settings } from './options.js';
import { Publisher, SEND_WINDOW } from './publisher.js';
import { queueFor } from './queues.js';
import type { ReplyAddresses } from './reply-addresses.js';
import { Socket } from './socket.js';
import { Topology } from './topology.js';
import { tlsOf } from './uri-parameters.js';

/** State that survives a reconnection, because the unsent messages that depend on it do. */
export interface AdapterState {
  /** The channels whose dead letters the broker must keep. */
  readonly deadLetterChannels: Set<string>;
  readonly replyAddresses: ReplyAddresses;
}

/**
 * One network connection to publish and one to consume. During a resource alarm the broker stops reading from
 * connections that publish, and the acknowledgements that would end the alarm must still get through.
 */
type Sockets = Record<'publishing' | 'consuming', Socket>;

/** A bus's two sockets to one broker, with its publisher and its inboxes. */
export class AmqpConnection implements Connection {
  readonly capabilities: Capabilities;
  readonly sendWindow = SEND_WINDOW;
  readonly #settings: Settings;
  readonly #publishing: Socket;
  readonly #publisher: Publisher;
  readonly #consuming: ConsumerDeps;
  readonly #inboxes = new Map<string, Inbox>();
  readonly #deadLetterChannels: Set<string>;

  static async open(settings: Settings, context: ConnectContext, state: AdapterState): Promise<Connection> {
    if (context.tls && settings.url.scheme === 'amqp') throw notEncrypted(settings.url.safe, 'amqps://');
    const sockets = await openSockets(settings, context);
    const connection = new AmqpConnection(settings, context, sockets, state);
    onAbort(context.signal, () => void connection.close());
    try {
      await Promise.all([connection.#publisher.open(), connection.#consuming.topology.ensureExchange()]);
      return connection;
    } catch (cause) {
      const socket = sockets.publishing.live ? sockets.consuming : sockets.publishing;
      const failure = socket.toError(`the exchange ${quote(settings.exchange)}`, cause);
      await connection.close();
      throw failure;
    }
  }

  private constructor(settings: Settings, context: ConnectContext, sockets: Sockets, state: AdapterState) {
    const { publishing, consuming } = sockets;
    this.capabilities = {
      headers: true,
      confirms: true,
      groups: true,
      durableGroups: true,
      failover: true,
      exclusive: settings.declare,
      replay: false,
      retain: false,
      ttl: true,
      requests: true,
      noResponder: true,
      dotSeparator: true,
      deliveryCounts: true,
    };
    this.#settings = settings;
    this.#deadLetterChannels = state.deadLetterChannels;
    this.#publishing = publishing;
    const topology = new Topology(consuming, settings, context);
    this.#publisher = new Publisher(publishing, context, state.replyAddresses, (cause) => topology.onRefusal(cause));
    this.#consuming = {
      socket: consuming,
      settings,
      context,
      topology,
      // Sent as a reply, because replies go straight to a queue and do not fail if it no longer exists.
      sendToken: (queue) =>
        this.#publish({ kind: 'reply', channel: queue, body: new Uint8Array(0), headers: {}, confirm: true }),
    };
  }

  send(packet: OutgoingPacket): Promise<void> {
    const { kind, channel } = packet;
    if (kind !== 'event') return this.#publish(packet);
    if (this.#deadLetterChannels.has(channel)) {
      return this.#consuming.topology.ensureDeadLetterQueue(channel).then(() => this.#publish(packet, true));
    }
    // Responders on a queue in `sendTo` do not listen for cancellations, so none is sent.
    const skip = channel.startsWith(CONTROL_PREFIX) && this.#settings.sendTo.has(channel.slice(CONTROL_PREFIX.length));
    return skip ? Promise.resolve() : this.#publish(packet);
  }

  async consume(spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    if (spec.role !== 'inbox')
      return QueueConsumer.start(this.#consuming, queueFor(this.#settings, spec), spec, receiver);
    const { pattern } = spec;
    let inbox: Inbox | undefined;
    const unregister = (): void => void (this.#inboxes.get(pattern) === inbox && this.#inboxes.delete(pattern));
    const lost = (cause: unknown): void => {
      unregister();
      receiver.lost(cause);
    };
    inbox = await this.#openInbox(spec, { deliver: (delivery) => receiver.deliver(delivery), lost });
    this.#inboxes.set(pattern, inbox);
    const { stop, close } = inbox;
    return { stop, close: () => close().finally(unregister) };
  }

  async declare(pattern: string, group: string): Promise<void> {
    if (group === DEAD_LETTER_GROUP) {
      if (this.#settings.sendTo.has(pattern)) return;
      this.#deadLetterChannels.add(pattern);
    }
    await this.#consuming.topology.ensureGroup(pattern, group);
  }

  async close(): Promise<void> {
    await Promise.all([this.#publisher.close(), this.#consuming.socket.close()]);
  }

  #publish(packet: OutgoingPacket, mustArrive = false): Promise<void> {
    try {
      const replyTo = packet.replyTo === undefined ? undefined : this.#addressOf(packet.replyTo, packet.channel);
      const { frameMax, user, dropsRepeats } = this.#publishing;
      return this.#publisher.send(
        toPublication(packet, this.#settings, { replyTo, mustArrive, frameMax, user, dropsRepeats }),
      );
    } catch (error) {
      return Promise.reject(error);
    }
  }

  #addressOf(inbox: string, channel: string): string {
    const address = this.#inboxes.get(inbox)?.address;
    if (address !== undefined) return address;
    const text = `The request on ${quote(channel)} was not sent, because the inbox for its reply is not open. Try again.`;
    throw new MessagingError('REJECTED', text);
  }

  async #openInbox(spec: ConsumerSpec, receiver: Receiver): Promise<Inbox> {
    if (isInternal(spec.pattern)) {
      return consumeDirectReplies(this.#publishing, this.#publisher, this.#consuming.context, receiver).catch(
        (cause) => {
          throw this.#publishing.toError('to deliver replies', cause);
        },
      );
    }
    // A `replyTo` chosen by the user gets a bound queue, so a responder may reply to the queue or on the channel.
    const queue = queueFor(this.#settings, spec);
    const consumer = await QueueConsumer.start(this.#consuming, queue, spec, receiver);
    return { address: queue.name, stop: (drain) => consumer.stop(drain), close: () => consumer.close() };
  }
}

/** Opens both connections to the first host that accepts them. */
async function openSockets(settings: Settings, context: ConnectContext): Promise<Sockets> {
  const credentials = await context.credentials();
  const tls = await tlsOf(settings.query);
  const { connection_timeout: limit } = settings.query;
  return tryHosts(settings.url, context, async (address, share) => {
    const timeout = settings.url.hosts.length > 1 ? Math.min(share, limit ?? share) : limit;
    const target = { address, credentials, tls, timeout };
    const publishing = await Socket.open(settings, context, target, 'publishing');
    try {
      return { publishing, consuming: await Socket.open(settings, context, target, 'consuming') };
    } catch (error) {
      await publishing.close();
      throw error;
    }
  });
}
