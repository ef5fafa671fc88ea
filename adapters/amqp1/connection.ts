import type {
  Capabilities,
  ConnectContext,
  Connection,
  Consumer,
  ConsumerSpec,
  OutgoingPacket,
  Receiver,
} from '../../src/core/adapter/index.js';
import { abortable, isInternal, MessagingError, onAbort, quote } from '../../src/core/adapter/index.js';
import { toDotted } from '../shared/dotted-names.js';
import { notEncrypted } from '../shared/errors.js';
import { tryHosts } from '../shared/network.js';
import { loadRhea } from './client-internals.js';
import { LinkConsumer } from './consumer.js';
import { BrokerError, toConnectError, toMessagingError } from './errors.js';
import { ExclusiveMember } from './exclusive-member.js';
import { type Destination, replyDestination } from './names.js';
import type { Settings } from './options.js';
import { Publisher } from './publisher.js';
import { ReceiverLink } from './receiver-link.js';
import { warnAlteredCopy, warnUncounted } from './reports.js';
import { Socket } from './socket.js';
import { durableSource, lockSource, sourceFor } from './sources.js';
import { writeCopy } from './write-copy.js';
import { writeMessage } from './write-message.js';

const CAPABILITIES: Capabilities = {
  headers: true,
  confirms: true,
  groups: true,
  durableGroups: true,
  failover: true,
  exclusive: true,
  replay: false,
  retain: false,
  ttl: true,
  requests: true,
  noResponder: false,
  dotSeparator: true,
  deliveryCounts: true,
};

/** Artemis's code for a queue that does not exist. */
const NO_SUCH_QUEUE = 'AMQ229017';

/** A bus's one socket to the broker, with a link that publishes and a link for each consumer. */
export class Amqp1Connection implements Connection {
  readonly capabilities = CAPABILITIES;
  readonly sendWindow = 1000;
  readonly #settings: Settings;
  readonly #context: ConnectContext;
  readonly #socket: Socket;
  readonly #publisher: Publisher;
  /** The temporary queue behind the bus's own inbox. */
  readonly #inboxes = new Map<string, Destination>();

  static async open(settings: Settings, context: ConnectContext): Promise<Connection> {
    const { url } = settings;
    if (context.tls && url.scheme === 'amqp1') throw notEncrypted(url.safe, 'amqp1s://');
    const rhea = await loadRhea();
    const given = await context.credentials();
    const credentials = { username: given?.username ?? url.username, password: given?.password ?? url.password };
    return tryHosts(url, context, async (host, timeout) => {
      let socket: Socket | undefined;
      try {
        socket = new Socket(rhea, settings, host, context, credentials);
        const opening = abortable(Publisher.open(socket, context), context.signal);
        const publisher = await (host === url.hosts.at(-1)
          ? opening
          : abortable(opening, AbortSignal.timeout(timeout)));
        return new Amqp1Connection(settings, context, socket, publisher);
      } catch (cause) {
        const failure = toConnectError(url.safe, socket?.cause ?? cause);
        await socket?.close();
        throw failure;
      }
    });
  }

  private constructor(settings: Settings, context: ConnectContext, socket: Socket, publisher: Publisher) {
    this.#settings = settings;
    this.#context = context;
    this.#socket = socket;
    this.#publisher = publisher;
    onAbort(socket.ended, () => context.lost(socket.cause));
  }

  async send(packet: OutgoingPacket): Promise<void> {
    const { kind, channel, replyTo } = packet;
    const { rhea } = this.#socket;
    const routing = {
      to: kind === 'reply' ? replyDestination(channel) : this.#destination(channel),
      replyTo: replyTo === undefined ? undefined : (this.#inboxes.get(replyTo) ?? this.#destination(replyTo)),
      // A restart of the broker ends a request anyway, so writing one to disk would only slow it.
      durable: this.#settings.persistent && kind !== 'request' && !isInternal(channel),
    };
    if (!packet.copy) return this.#publisher.send(packet, routing.to, writeMessage(rhea, packet, routing));
    const { bytes, altered } = writeCopy(rhea, packet, routing);
    await this.#publisher.send(packet, routing.to, bytes);
    if (altered.length > 0) warnAlteredCopy(this.#context, channel, altered);
  }

  async consume(spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    const { role, pattern, group } = spec;
    const socket = this.#socket;
    const from = sourceFor(this.#settings, spec);
    if (spec.countDeliveries) this.#checkCounting(spec);
    try {
      if (spec.exclusive && group !== undefined) {
        await this.declare(pattern, group);
        const consume = (active: Receiver) => LinkConsumer.open(socket, this.#context, from, spec, active);
        return await new ExclusiveMember(socket, lockSource(pattern, group), receiver, consume).start();
      }
      const consumer = await LinkConsumer.open(socket, this.#context, from, spec, receiver);
      if (from.source.dynamic) this.#inboxes.set(pattern, { kind: 'temp-queue', address: consumer.address });
      return consumer;
    } catch (cause) {
      if (!(cause instanceof BrokerError)) throw cause;
      const error = toMessagingError(`the subscription to ${quote(pattern)}`, cause);
      // A third party's broker may deny the control channels. The core then works without cancellations.
      if (role === 'control') throw new MessagingError('UNSUPPORTED', error.message, { cause });
      // The last responder left, which deleted the shared subscription, just as this one joined. The core retries.
      const raced = role === 'responder' && from.name !== undefined && cause.message.includes(NO_SUCH_QUEUE);
      throw raced ? new MessagingError('CONNECTION', error.message, { cause }) : error;
    }
  }

  async declare(pattern: string, group: string): Promise<void> {
    try {
      await (await ReceiverLink.open(this.#socket, durableSource(this.#settings, pattern, group))).close();
    } catch (cause) {
      if (!(cause instanceof BrokerError)) throw cause;
      throw toMessagingError(`the group ${quote(group)} on ${quote(pattern)}`, cause);
    }
  }

  close(): Promise<void> {
    return this.#socket.close();
  }

  #checkCounting({ pattern, group }: ConsumerSpec): void {
    if (group === undefined && !this.#settings.queues.has(pattern)) {
      const text = `"maxDeliveries" cannot count on ${quote(pattern)}, whose messages end with the subscription.`;
      throw new MessagingError('UNSUPPORTED', `${text} Set "group" too.`);
    }
    if (this.#socket.isArtemis) warnUncounted(this.#context, pattern);
  }

  #destination(channel: string): Destination {
    const queue = this.#settings.queues.get(channel);
    return queue === undefined ? { kind: 'topic', address: toDotted(channel) } : { kind: 'queue', address: queue };
  }
}
