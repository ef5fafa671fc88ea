import type { IPublishPacket } from 'mqtt';
import {
  type ConnectContext,
  type ConsumerSpec,
  type Deferred,
  deferred,
  Fifo,
  Matcher,
  type Receiver,
  Roster,
} from '../../src/core/adapter/index.js';
import { AckQueue, type PendingAck } from './ack-queue.js';
import { ClientConnection, type Qos } from './client-connection.js';
import { fromPublish, toFilter } from './message-mapping.js';
import type { Settings } from './options.js';

/** One consumer on a lane. */
export interface ConsumerState {
  readonly spec: ConsumerSpec;
  readonly receiver: Receiver;
  /** Delivered and not yet settled. */
  readonly unsettled: Roster<number, PendingAck>;
  /** Those that the broker sent beyond `prefetch`. The lane stops reading while there are any. */
  readonly surplus: Fifo<{ packet: IPublishPacket; debt: PendingAck }>;
  /** How many have arrived in all. */
  arrivals: number;
  stopped: boolean;
}

export interface SubscriberConnectionOptions {
  readonly clientId: string;
  readonly prefetch: number;
  /** In seconds, for a group's lane, whose session outlives its connection. */
  readonly expiry?: number | undefined;
  gone(): void;
}

/**
 * A connection that only receives. MQTT's flow control, Receive Maximum, counts per connection, so this is how a
 * subscription gets a `prefetch` of its own, and how a slow handler holds up neither replies nor its neighbours.
 * Patterns on one lane never overlap, so each message has one route, whichever way a broker treats overlaps.
 */
export class SubscriberConnection {
  readonly clientId: string;
  readonly session: ClientConnection;
  readonly prefetch: number;
  readonly routes = new Set<ConsumerState>();
  readonly opened: Promise<void>;
  readonly #matcher = new Matcher<ConsumerState>();
  readonly #congested = new Set<ConsumerState>();
  readonly #resumable: boolean;
  readonly #acknowledgements: AckQueue;
  #deliveries = 0;
  #progress: Deferred<void> | undefined;

  constructor(
    settings: Settings,
    context: ConnectContext,
    { clientId, prefetch, expiry, gone }: SubscriberConnectionOptions,
  ) {
    this.clientId = clientId;
    this.prefetch = prefetch;
    this.#resumable = expiry !== undefined;
    this.session = new ClientConnection(settings, context, {
      clientId,
      expiry,
      receiveMaximum: prefetch,
      receive: (packet) => this.#receive(packet),
      lost: (cause) => {
        gone();
        for (const route of [...this.routes]) {
          this.remove(route);
          route.receiver.lost(cause);
        }
      },
    });
    this.#acknowledgements = new AckQueue(this.session, this.#resumable);
    this.opened = this.session.open();
  }

  /** Whether another consumer could join. */
  fits({ role, pattern, prefetch }: ConsumerSpec): boolean {
    const [first] = this.routes;
    return first?.spec.role === role && prefetch === this.prefetch && !this.#matcher.overlaps(pattern);
  }

  /** Call it before `opened` resolves: a resumed session's messages come at once. */
  add(spec: ConsumerSpec, receiver: Receiver): ConsumerState {
    const route: ConsumerState = {
      spec,
      receiver,
      unsettled: new Roster(),
      surplus: new Fifo(),
      arrivals: 0,
      stopped: false,
    };
    this.routes.add(route);
    this.#matcher.add(spec.pattern, route);
    return route;
  }

  async subscribe({ spec }: ConsumerState, qos: Qos): Promise<void> {
    await this.opened;
    // Always, even on a resumed session, which some brokers restore without its shared subscriptions.
    const retained = spec.role === 'subscriber' && spec.group === undefined;
    await this.session.subscribe(toFilter(spec.pattern, spec.group), spec.acknowledge ? qos : 0, retained);
  }

  unsubscribe({ spec }: ConsumerState): Promise<void> {
    return this.session.unsubscribe(toFilter(spec.pattern, spec.group));
  }

  /** Unsubscribes, and resolves when the broker has sent all that it had queued for the route. */
  async drain(route: ConsumerState): Promise<void> {
    await this.unsubscribe(route);
    // The broker sends what it has queued as acknowledgements make room. Once there is room, a round trip that
    // brings no message proves that none is left.
    for (let seen = -1; seen !== route.arrivals; ) {
      while (this.routes.has(route) && (route.surplus.size > 0 || this.#acknowledgements.owed >= this.prefetch)) {
        this.#progress ??= deferred();
        await this.#progress.promise;
      }
      if (!this.routes.has(route)) return;
      seen = route.arrivals;
      await this.unsubscribe(route);
    }
  }

  /** Delivers no more. On a resumable lane, what still arrives stays unacknowledged and so with the broker. */
  stop(route: ConsumerState): void {
    route.stopped = true;
    for (const { debt } of route.surplus.clear()) this.#discard(debt);
    this.#flow(route);
  }

  remove(route: ConsumerState): void {
    this.stop(route);
    for (const debt of route.unsettled.clear()) this.#discard(debt);
    this.routes.delete(route);
    this.#matcher.delete(route.spec.pattern, route);
    this.#progressed();
  }

  #progressed(): void {
    this.#progress?.resolve();
    this.#progress = undefined;
  }

  #discard(debt: PendingAck): void {
    if (!this.#resumable) this.#acknowledgements.pay(debt);
  }

  #receive(packet: IPublishPacket): void {
    const debt = this.#acknowledgements.owe(packet);
    const [route] = this.#matcher.match(packet.topic);
    if (!route || route.stopped) {
      this.#discard(debt);
      return;
    }
    route.arrivals++;
    if (route.surplus.size === 0 && route.unsettled.size < this.prefetch) {
      this.#deliver(route, packet, debt);
    } else {
      route.surplus.push({ packet, debt });
      this.#flow(route);
    }
  }

  #deliver(route: ConsumerState, packet: IPublishPacket, debt: PendingAck): void {
    const number = ++this.#deliveries;
    route.unsettled.set(number, debt);
    route.receiver.deliver({
      packet: fromPublish(packet),
      redeliveries: packet.dup ? 1 : 0,
      native: packet,
      ack: () => {
        if (!route.unsettled.delete(number)) return;
        this.#acknowledgements.pay(debt);
        // Not from inside this call, which a synchronous handler makes from inside `deliver`.
        if (route.surplus.size > 0) queueMicrotask(() => this.#flow(route));
        this.#progressed();
      },
    });
  }

  #flow(route: ConsumerState): void {
    while (route.surplus.size > 0 && route.unsettled.size < this.prefetch) {
      const { packet, debt } = route.surplus.shift() as { packet: IPublishPacket; debt: PendingAck };
      this.#deliver(route, packet, debt);
    }
    if (route.surplus.size > 0) this.#congested.add(route);
    else this.#congested.delete(route);
    this.session.setPaused(this.#congested.size > 0);
  }
}
