import type { ChannelLike } from '../channels/typed-channel.js';
import { MessagingError } from '../errors/messaging-error.js';
import { type Bus, type CloseOptions, closable, extensionOf } from '../extension.js';
import { checkOptions, type Rules, rule } from '../options/check-options.js';
import { type AddedRoutes, expand, type RouteStatus, RouteTable } from '../routing/route-table.js';
import { hopIdsOf } from './hop-list.js';
import { ActiveRelayRoute, type RelayEnd, type RelayRoute, relayRules } from './relay-route.js';

/**
 * Names for the two brokers. Where relays in different processes form a loop, call each broker the same in all of
 * them, and no message returns to where it has been. Without names it returns once, and stops there.
 */
export interface RelayOptions {
  sourceName?: string;
  targetName?: string;
}

/** A snapshot of a relay. */
export interface RelayStatus {
  readonly state: 'open' | 'closed';
  /** Messages taken from the source that the target has not confirmed yet. */
  readonly pending: number;
  readonly routes: readonly RouteStatus[];
}

/** A running relay. It closes by itself with either bus. */
export interface Relay extends AsyncDisposable {
  /** Adds all of these routes or, if one is refused, none. */
  add(routes: readonly (ChannelLike | RelayRoute)[]): Promise<AddedRoutes>;
  /** Resolves when the messages that it has taken from the source so far are confirmed or have failed. */
  flush(): Promise<void>;
  status(): RelayStatus;
  /** Lets what is under way finish, and removes the routes. The buses stay open. */
  close(options?: CloseOptions): Promise<void>;
}

const RULES: Rules<RelayOptions> = { sourceName: rule.text, targetName: rule.text };

/**
 * Carries messages from one bus to another with their body, headers, key and order, and requests with their replies.
 * Each is acknowledged after the target confirms. Failures go to the source's `'error'` listeners.
 *
 * @example
 * await relay(mqttBus, kafkaBus, [{ channels: 'sensors/*', to: 'iot/sensors/*', group: 'relay' }]);
 */
export async function relay(
  source: Bus,
  target: Bus,
  routes: readonly (ChannelLike | RelayRoute)[],
  options: RelayOptions = {},
): Promise<Relay> {
  checkOptions('relay()', options, RULES);
  const [from, to] = [endOf(source, options.sourceName), endOf(target, options.targetName)];
  const table = new RouteTable();
  const inFlight = new Set<Promise<unknown>>();

  const add = async (more: readonly (ChannelLike | RelayRoute)[]): Promise<AddedRoutes> => {
    const expanded = expand<'channels', RelayRoute>('relay route', more, 'channels', relayRules);
    await from.extension.ready();
    return table.add(expanded.map(([channels, route]) => new ActiveRelayRoute(from, to, inFlight, channels, route)));
  };
  const close = async (closeOptions?: CloseOptions): Promise<void> => {
    await table.close(closeOptions);
    for (const remove of removers) remove();
  };
  const removers = [source, target].map((bus) => bus.on('state', (state) => state === 'closing' && close()));

  await add(routes).catch(async (error) => {
    await close();
    throw error;
  });
  return {
    add,
    flush: async () => void (await Promise.allSettled(inFlight)),
    status: () => ({ state: table.state, pending: inFlight.size, routes: table.status() }),
    ...closable(close),
  };
}

function endOf(bus: Bus, name: string | undefined): RelayEnd {
  const extension = extensionOf(bus);
  if (extension.closing) throw new MessagingError('CLOSED', 'relay() needs buses that are open.');
  return { extension, hopId: hopIdsOf(extension, name) };
}
