import { createHash, randomBytes } from 'node:crypto';
import type { ConnectContext, Consumer, ConsumerSpec, Receiver } from '../../src/core/adapter/index.js';
import { isInternal, MessagingError } from '../../src/core/adapter/index.js';
import { toFilter } from './message-mapping.js';
import type { Settings } from './options.js';
import { reportAbandoned, reportForgottenSession, warnRandomClientId } from './reports.js';
import { type Qos, Socket } from './socket.js';
import { ConsumerState, SubscriberConnection } from './subscriber-connection.js';

const STABLE_SESSION_EXPIRY = 7 * 24 * 3_600_000;
/** Long enough to reconnect, but short, since the broker keeps assigning messages to a dead process's session. */
const RANDOM_SESSION_EXPIRY = 30_000;

/** Assigns each subscription and responder to a connection, and opens and closes those connections. */
export class SubscriberPool {
  readonly #settings: Settings;
  readonly #context: ConnectContext;
  readonly #qos: Qos;
  readonly #expiry: number;
  /** By client id. */
  readonly #connections = new Map<string, SubscriberConnection>();
  /** The connections that do not belong to a group's member, and so may take further consumers. */
  readonly #shareable = new Set<SubscriberConnection>();
  /** Client ids in use by `declare` or by a closing connection, which the broker would drop if we reused the id. */
  readonly #reservedIds = new Map<string, { socket: Socket; done: Promise<unknown> }>();
  readonly #warnedGroups = new Set<string>();
  #closed = false;

  constructor(settings: Settings, context: ConnectContext, qos: Qos) {
    this.#settings = settings;
    this.#context = context;
    this.#qos = qos;
    const expiry = settings.sessionExpiry ?? (context.stableClientId ? STABLE_SESSION_EXPIRY : RANDOM_SESSION_EXPIRY);
    this.#expiry = Math.ceil(expiry / 1000);
  }

  consume(spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    const isMember = spec.role === 'subscriber' && spec.group !== undefined;
    return isMember ? this.#consumeAsMember(spec, receiver) : this.#consumeTransient(spec, receiver);
  }

  /** Creates the session that this client id's first member will resume. */
  async declare(pattern: string, group: string): Promise<void> {
    const clientId = this.#memberId(group, pattern, 0);
    while (this.#reservedIds.has(clientId)) await this.#reservedIds.get(clientId)?.done;
    this.#checkOpen();
    const member = this.#connections.get(clientId);
    const options = { clientId, expiry: this.#expiry, receiveMaximum: 1, receive() {}, lost() {} };
    const socket = member?.socket ?? new Socket(this.#settings, this.#context, options);
    const subscribed = (member?.opened ?? socket.open()).then(() =>
      socket.subscribe(toFilter(pattern, group), this.#qos, false),
    );
    if (member) return subscribed;
    const closed = subscribed.finally(() => socket.close());
    await this.#reserveId(clientId, socket, closed);
  }

  async close(): Promise<void> {
    this.#closed = true;
    const sockets = [...this.#connections.values(), ...this.#reservedIds.values()].map(({ socket }) => socket);
    await Promise.all(sockets.map((socket) => socket.close()));
  }

  /** A group's member has a session to itself, so that the broker keeps its messages apart from any others. */
  async #consumeAsMember(spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    const { pattern, group = '', memo } = spec;
    const { stableClientId } = this.#context;
    let clientId = memo.clientId as string | undefined;
    for (let slot = 0; clientId === undefined || this.#connections.has(clientId) || this.#reservedIds.has(clientId); ) {
      if (clientId !== undefined && this.#reservedIds.has(clientId)) await this.#reservedIds.get(clientId)?.done;
      else clientId = this.#memberId(group, pattern, slot++);
    }
    const connection = this.#open(clientId, spec.prefetch, this.#expiry);
    const consumer = await this.#addConsumer(connection, spec, receiver);
    if (memo.clientId === clientId && !connection.socket.connack.sessionPresent) {
      reportForgottenSession(this.#context, spec);
    }
    const losesMessages = !stableClientId && spec.acknowledge;
    if (losesMessages && !isInternal(pattern) && !this.#warnedGroups.has(group)) {
      this.#warnedGroups.add(group);
      // A member that is being restored was warned about on an earlier connection.
      if (memo.clientId === undefined) warnRandomClientId(this.#context, spec);
    }
    memo.clientId = clientId;

    return {
      // With a stable client id, keep the subscription so that the broker queues messages. A random id is not reused.
      stop: async (drain) => (stableClientId ? connection.stop(consumer) : connection.cancel(consumer, drain)),
      close: () => {
        const unhandled = consumer.unsettled.size + consumer.undeliveredCount;
        if (losesMessages && unhandled > 0) reportAbandoned(this.#context, spec, unhandled);
        return this.#removeConsumer(connection, consumer, !stableClientId);
      },
    };
  }

  async #consumeTransient(spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    const connection = this.#connectionFor(spec);
    const consumer = await this.#addConsumer(connection, spec, receiver);
    return {
      stop: (drain) => connection.cancel(consumer, drain),
      close: () => this.#removeConsumer(connection, consumer),
    };
  }

  #connectionFor(spec: ConsumerSpec): SubscriberConnection {
    if (this.#shareable.size >= (this.#settings.maxConnections ?? 16)) {
      const [leastUsed] = [...this.#shareable]
        .filter((connection) => connection.fits(spec))
        .sort((a, b) => a.consumers.size - b.consumers.size);
      if (leastUsed) return leastUsed;
    }
    // The suffix is random: with a counter, the bus "worker" would disconnect another client named "worker-1".
    const connection = this.#open(`${this.#context.clientId}-${randomBytes(5).toString('hex')}`, spec.prefetch);
    this.#shareable.add(connection);
    return connection;
  }

  #open(clientId: string, prefetch: number, expiry?: number): SubscriberConnection {
    this.#checkOpen();
    const session = { clientId, receiveMaximum: prefetch, expiry };
    const onLost = (): void => this.#unregister(connection);
    const connection = new SubscriberConnection(this.#settings, this.#context, session, onLost);
    this.#connections.set(clientId, connection);
    return connection;
  }

  async #addConsumer(connection: SubscriberConnection, spec: ConsumerSpec, receiver: Receiver): Promise<ConsumerState> {
    const consumer = new ConsumerState(spec, receiver);
    try {
      await connection.subscribe(consumer, this.#qos);
      return consumer;
    } catch (error) {
      await this.#removeConsumer(connection, consumer);
      throw error;
    }
  }

  async #removeConsumer(connection: SubscriberConnection, consumer: ConsumerState, endSession = false): Promise<void> {
    connection.remove(consumer);
    if (connection.consumers.size > 0 || this.#connections.get(connection.clientId) !== connection) return;
    this.#unregister(connection);
    await this.#reserveId(connection.clientId, connection.socket, connection.socket.close(endSession));
  }

  #unregister(connection: SubscriberConnection): void {
    this.#connections.delete(connection.clientId);
    this.#shareable.delete(connection);
  }

  #reserveId(clientId: string, socket: Socket, work: Promise<void>): Promise<void> {
    const free = (): boolean => this.#reservedIds.delete(clientId);
    this.#reservedIds.set(clientId, { socket, done: work.then(free, free) });
    return work;
  }

  /** The broker stores the session under this id, so changing the format would orphan every group's messages. */
  #memberId(group: string, pattern: string, slot: number): string {
    const digest = createHash('sha256').update(toFilter(pattern, group)).digest('hex').slice(0, 12);
    return `${this.#context.clientId}-${digest}${slot === 0 ? '' : `-${slot}`}`;
  }

  #checkOpen(): void {
    if (this.#closed) throw new MessagingError('CONNECTION', `The connection to ${this.#settings.url.safe} is closed.`);
  }
}
