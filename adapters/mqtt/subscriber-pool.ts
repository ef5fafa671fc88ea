import { createHash, randomBytes } from 'node:crypto';
import {
  type ConnectContext,
  type Consumer,
  type ConsumerSpec,
  MessagingError,
  quote,
  type Receiver,
} from '../../src/core/adapter/index.js';
import { ClientConnection, type Qos } from './client-connection.js';
import { toFilter } from './message-mapping.js';
import type { Settings } from './options.js';
import { type ConsumerState, SubscriberConnection } from './subscriber-connection.js';

const STABLE_SESSION_EXPIRY = 7 * 24 * 3_600_000;
/** Enough to reconnect. It is short because the broker goes on dealing messages to a session whose process has died. */
const RANDOM_SESSION_EXPIRY = 30_000;

/** Finds each subscription and responder its lane. */
export class SubscriberPool {
  readonly #settings: Settings;
  readonly #context: ConnectContext;
  readonly #qos: Qos;
  readonly #expiry: number;
  /** By client id. */
  readonly #lanes = new Map<string, SubscriberConnection>();
  /** Those that are not a group's, and that others may therefore join. */
  readonly #shareable = new Set<SubscriberConnection>();
  /** Client ids that a declaration or a departing lane still uses: connecting under one would throw that out. */
  readonly #busy = new Map<string, { session: ClientConnection; done: Promise<unknown> }>();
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
    return isMember ? this.#member(spec, receiver) : this.#transient(spec, receiver);
  }

  /** Starts the session that this client id's first member will resume. */
  async declare(pattern: string, group: string): Promise<void> {
    const clientId = this.#memberId(group, pattern, 0);
    while (this.#busy.has(clientId)) await this.#busy.get(clientId)?.done;
    this.#checkOpen();
    const member = this.#lanes.get(clientId);
    const options = { clientId, expiry: this.#expiry, receiveMaximum: 1, receive() {}, lost() {} };
    const session = member?.session ?? new ClientConnection(this.#settings, this.#context, options);
    const subscribed = (member?.opened ?? session.open()).then(() =>
      session.subscribe(toFilter(pattern, group), this.#qos, false),
    );
    await (member
      ? subscribed
      : this.#occupy(
          clientId,
          session,
          subscribed.finally(() => session.close()),
        ));
  }

  async close(): Promise<void> {
    this.#closed = true;
    const sessions = [...this.#lanes.values(), ...this.#busy.values()].map(({ session }) => session);
    await Promise.all(sessions.map((session) => session.close()));
  }

  /** A group's member has a session to itself, so that the broker keeps its messages apart from any others. */
  async #member(spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    const { pattern, group = '', memo } = spec;
    const { stableClientId } = this.#context;
    let clientId = memo.clientId as string | undefined;
    for (let slot = 0; clientId === undefined || this.#lanes.has(clientId) || this.#busy.has(clientId); ) {
      if (clientId !== undefined && this.#busy.has(clientId)) await this.#busy.get(clientId)?.done;
      else clientId = this.#memberId(group, pattern, slot++);
    }
    const lane = this.#open(clientId, spec.prefetch, this.#expiry);
    const route = lane.add(spec, receiver);
    await this.#subscribe(lane, route);
    if (memo.clientId === clientId && !lane.session.connack.sessionPresent) {
      const text = `The broker forgot the group ${quote(group)} on ${quote(pattern)} while the connection was down,`;
      const cure = `with any messages it held. Turn on its persistence, or raise "sessionExpiry".`;
      this.#context.report(new MessagingError('CONNECTION', `${text} ${cure}`));
    }
    memo.clientId = clientId;

    return {
      // With a stable id the subscription stays, for the broker to fill. Without one nobody will come back for it.
      stop: async (drain) => {
        if (!stableClientId && drain) await lane.drain(route);
        lane.stop(route);
        if (!stableClientId && !drain) await lane.unsubscribe(route);
      },
      close: () => {
        if (!stableClientId && spec.acknowledge && route.unsettled.size > 0) {
          const text = `The group ${quote(group)} on ${quote(pattern)} loses the messages that this member left unhandled.`;
          this.#context.report(new MessagingError('CLOSED', `${text} MQTT keeps them only for a stable "clientId".`));
        }
        return this.#leave(lane, route, !stableClientId);
      },
    };
  }

  async #transient(spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    const lane = this.#laneFor(spec);
    const route = lane.add(spec, receiver);
    await this.#subscribe(lane, route);
    return {
      stop: async (drain) => {
        if (drain) await lane.drain(route);
        lane.stop(route);
        if (!drain) await lane.unsubscribe(route);
      },
      close: () => this.#leave(lane, route),
    };
  }

  #laneFor(spec: ConsumerSpec): SubscriberConnection {
    if (this.#shareable.size >= (this.#settings.maxConnections ?? 16)) {
      const [emptiest] = [...this.#shareable]
        .filter((lane) => lane.fits(spec))
        .sort((a, b) => a.routes.size - b.routes.size);
      if (emptiest) return emptiest;
    }
    // Random, since a counter would make "worker" throw out the client "worker-1".
    const lane = this.#open(`${this.#context.clientId}-${randomBytes(5).toString('hex')}`, spec.prefetch);
    this.#shareable.add(lane);
    return lane;
  }

  #open(clientId: string, prefetch: number, expiry?: number): SubscriberConnection {
    this.#checkOpen();
    const gone = (): void => this.#forget(lane);
    const lane = new SubscriberConnection(this.#settings, this.#context, { clientId, prefetch, expiry, gone });
    this.#lanes.set(clientId, lane);
    return lane;
  }

  async #subscribe(lane: SubscriberConnection, route: ConsumerState): Promise<void> {
    try {
      await lane.subscribe(route, this.#qos);
    } catch (error) {
      await this.#leave(lane, route);
      throw error;
    }
  }

  async #leave(lane: SubscriberConnection, route: ConsumerState, forget = false): Promise<void> {
    lane.remove(route);
    if (lane.routes.size > 0 || this.#lanes.get(lane.clientId) !== lane) return;
    this.#forget(lane);
    await this.#occupy(lane.clientId, lane.session, lane.session.close(forget));
  }

  #forget(lane: SubscriberConnection): void {
    this.#lanes.delete(lane.clientId);
    this.#shareable.delete(lane);
  }

  #occupy(clientId: string, session: ClientConnection, work: Promise<void>): Promise<void> {
    const free = (): boolean => this.#busy.delete(clientId);
    this.#busy.set(clientId, { session, done: work.then(free, free) });
    return work;
  }

  /** Stored on the broker with the session: a change here would strand every group's messages. */
  #memberId(group: string, pattern: string, slot: number): string {
    const digest = createHash('sha256').update(toFilter(pattern, group)).digest('hex').slice(0, 12);
    return `${this.#context.clientId}-${digest}${slot === 0 ? '' : `-${slot}`}`;
  }

  #checkOpen(): void {
    if (this.#closed) throw new MessagingError('CONNECTION', `The connection to ${this.#settings.url.safe} is closed.`);
  }
}
