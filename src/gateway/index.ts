/// <reference lib="esnext.disposable" preserve="true" />
/** `patchbus/gateway`: puts a bus on a WebSocket. */

import { MessagingError } from '../core/errors/messaging-error.js';
import { type Bus, type CloseOptions, closable, extensionOf } from '../core/extension.js';
import { Admission } from './access/admission.js';
import { type GatewayOptions, readSettings } from './options.js';
import { mount } from './transport/mount.js';
import { upgradeHandler } from './transport/upgrades.js';

export type {
  AccessRequest,
  GatewayAction,
  GatewayLimits,
  GatewayOptions,
  GatewayRequest,
  WampOptions,
  WampSession,
} from './options.js';

/** A snapshot of a gateway, fit for a health check or a log. */
export interface GatewayStatus {
  /** The connections that count against `maxConnections`. */
  readonly connections: number;
  /** The subscriptions and responders of all clients. */
  readonly subscriptions: number;
}

/** A running gateway. Made by `serve`. */
export interface Gateway extends AsyncDisposable {
  /** What a client on this machine passes to `connect`. On your own server, read it once that listens. */
  readonly url: string;
  status(): GatewayStatus;
  /**
   * Accepts no more clients, gives each up to `timeout` (5 s) to finish its messages and requests, and disconnects
   * them. The bus and your server stay open. Calling it again is harmless.
   */
  close(options?: CloseOptions): Promise<void>;
}

const CLOSE_TIMEOUT = 5000;

/**
 * Lets WebSocket clients, in Node or in a browser, use `bus`. The gateway closes when the bus does.
 *
 * @example
 * const gateway = await serve(bus, {
 *   port: 8080,
 *   authenticate: (request) => sessions.userOf(request.token),
 *   authorize: ({ user, channel }) => channel.startsWith(`users/${user.id}/`),
 * });
 * const remote = await connect(websocket({ url: gateway.url, token }));
 */
export async function serve<User = undefined>(bus: Bus, options: GatewayOptions<User> = {}): Promise<Gateway> {
  const extension = extensionOf(bus);
  const settings = readSettings(options as GatewayOptions);
  // Tracked here, since `status()` lists every subscription and is too slow to call for each connection.
  let { state } = bus.status();
  const admission = new Admission(extension, settings, () => state === 'connected');
  const wamp = settings.wamp
    ? (await import('./protocols/wamp/subprotocols.js')).wampSubprotocols(admission)
    : undefined;
  const sse = settings.sse ? (await import('./protocols/sse/requests.js')).sseHandler(admission) : undefined;
  const mounted = await mount(settings, extension.reporter, upgradeHandler(admission, wamp), sse);

  let unmounted: Promise<void> | undefined;
  const close = async (closeOptions?: CloseOptions): Promise<void> => {
    const disconnected = admission.close(closeOptions?.timeout ?? CLOSE_TIMEOUT);
    unmounted ??= mounted.close(disconnected);
    await Promise.all([disconnected, unmounted]);
    stopWatchingBus();
  };
  // Clients are disconnected while the broker is unreachable. Their own buses then hold their publishes, restore their
  // subscriptions and fail their requests, just as they would on a connection of their own to the broker.
  const stopWatchingBus = bus.on('state', (latest) => {
    state = latest;
    if (state === 'reconnecting') admission.disconnectAll('noBroker');
    if (state !== 'closing') return;
    admission.disconnectAll('closing');
    void close();
  });
  state = bus.status().state;
  if (extension.closing) {
    await close();
    throw new MessagingError('CLOSED', 'serve() was given a bus that is closed. Connect again for a new one.');
  }

  return {
    get url() {
      return mounted.url();
    },
    status() {
      let subscriptions = 0;
      for (const { session } of admission.slots) subscriptions += session?.consumers.subscriptions ?? 0;
      return { connections: admission.slots.size, subscriptions };
    },
    ...closable(close),
  };
}
