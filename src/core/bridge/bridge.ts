import type { ChannelLike } from '../channels/typed-channel.js';
import { MessagingError } from '../errors/messaging-error.js';
import { bridgePort } from '../events/bridge-port.js';
import type { EventAdmin } from '../events/event-admin.js';
import { type Bus, type CloseOptions, closable, connectRules, extensionOf } from '../extension.js';
import { checkOptions, type Rules, rule } from '../options/check-options.js';
import { type AddedRoutes, expand, type RouteStatus, RouteTable } from '../routing/route-table.js';
import { BridgeOrigin } from './bridge-origin.js';
import { ActiveInboundRoute, type InboundContext, type InboundRoute, inboundRules } from './inbound-route.js';
import { OutboundQueue } from './outbound-queue.js';
import { OutboundMapping, type OutboundRoute, outboundRules } from './outbound-route.js';

/** A pattern alone is a route that keeps the name. */
export interface BridgeRoutes {
  outbound?: readonly (ChannelLike | OutboundRoute)[];
  inbound?: readonly (ChannelLike | InboundRoute)[];
}

/** The first routes of a bridge, and its settings. */
export interface BridgeOptions extends BridgeRoutes {
  /** What other nodes see as the `origin` of events from here. Default: the bus's `clientId`. */
  node?: string;
  /** How many events may queue for the broker before the oldest is dropped. Default: as for the EventAdmin's handlers. */
  maxPending?: number;
}

/** A snapshot of a bridge. */
export interface BridgeStatus {
  readonly state: 'open' | 'closed';
  readonly node: string;
  /** Events that the broker has not confirmed yet. */
  readonly pending: number;
  readonly routes: readonly RouteStatus[];
}

/** A running bridge. It closes by itself with its bus or its EventAdmin. */
export interface Bridge extends AsyncDisposable {
  /** Adds all of these routes or, if one is refused, none. */
  add(routes: BridgeRoutes): Promise<AddedRoutes>;
  /**
   * Resolves when everything posted so far is confirmed. Rejects if, since the last flush, the broker failed to take
   * an event. One that could never be sent, such as one that cannot be encoded, is only reported.
   */
  flush(): Promise<void>;
  status(): BridgeStatus;
  /** Lets what is under way finish, and removes the routes. The bus and the EventAdmin stay open. */
  close(options?: CloseOptions): Promise<void>;
}

const ROUTES_RULES: Rules<BridgeRoutes> = { outbound: rule.array, inbound: rule.array };
const RULES: Rules<BridgeOptions> = { ...ROUTES_RULES, node: connectRules.clientId, maxPending: rule.integer(1) };

/**
 * Carries local events to a broker's channels, and messages from there to local handlers. Only events posted here go
 * out and none comes back, whatever the routes. Failures go to the bus's `'error'` listeners.
 *
 * @example
 * const running = await bridge(events, bus, {
 *   outbound: ['orders/*'],
 *   inbound: [{ channels: 'devices/*', to: 'remote/devices/*', group: 'shop' }],
 * });
 */
export async function bridge(events: EventAdmin, bus: Bus, options: BridgeOptions = {}): Promise<Bridge> {
  const port = bridgePort(events);
  if (!port) throw new MessagingError('INVALID_OPTION', 'bridge() takes an EventAdmin, a bus and the routes.');
  const extension = extensionOf(bus);
  checkOptions('bridge()', options, RULES);
  const { node = extension.clientId, maxPending, ...routes } = options;
  const origin = BridgeOrigin.of(events);
  const context: InboundContext = {
    extension,
    node,
    port: {
      ...port,
      deliver(...event) {
        origin.latestSource = extension;
        return port.deliver(...event);
      },
    },
    origin,
    plainRoutes: new Set(),
    closing: false,
  };
  const outboundQueue = new OutboundQueue(context, events, port, maxPending);
  const table = new RouteTable();

  const add = async (more: BridgeRoutes): Promise<AddedRoutes> => {
    checkOptions('add()', more ?? null, ROUTES_RULES);
    const outbound = expand<'topics', OutboundRoute>('outbound route', more.outbound ?? [], 'topics', outboundRules);
    const inbound = expand<'channels', InboundRoute>('inbound route', more.inbound ?? [], 'channels', inboundRules);
    return table.add([
      ...outbound.map(([topics, route]) => outboundQueue.activeRoute(new OutboundMapping(context, topics, route))),
      ...inbound.map(([channels, route]) => new ActiveInboundRoute(context, channels, route)),
    ]);
  };
  const close = async (closeOptions?: CloseOptions): Promise<void> => {
    await table.close(closeOptions);
    outboundQueue.close();
    for (const remove of removers) remove();
  };
  const removers = [
    bus.on('state', (state) => state === 'closed' && close({ timeout: 0 })),
    port.onClosing(() => {
      context.closing = true;
      // What the handlers post while they finish must still get out.
      void events.flush().then(() => close());
    }),
  ];

  try {
    if (bus.status().state === 'closed') throw new MessagingError('CLOSED', 'bridge() needs a bus that is open.');
    await add(routes);
  } catch (error) {
    await close();
    throw error;
  }
  return {
    add,
    flush: () => outboundQueue.flush(),
    status: () => ({ state: table.state, node, pending: outboundQueue.pending, routes: table.status() }),
    ...closable(close),
  };
}
