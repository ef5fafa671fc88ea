import type { Adapter } from '../../src/core/adapter/index.js';
import { GatewayConnection } from './gateway-client/connection.js';
import { readSettings, type WebSocketOptions } from './options.js';
import { PlainConnection } from './plain/connection.js';
import type { Dial } from './transport/socket.js';

/** Builds the adapter on Node's or the browser's transport, whichever `dial` opens. */
export function createAdapter(dial: Dial, options: WebSocketOptions): Adapter {
  const settings = readSettings(options);
  // The URL that is shown lacks a feed's path and a gateway's query, which tell two of them apart.
  const { url, plain, address: scope } = settings;
  if (!plain)
    return { name: 'The gateway', url, scope, connect: (context) => GatewayConnection.open(dial, settings, context) };
  const connect: Adapter['connect'] = (context) => PlainConnection.open(dial, settings, plain, context);
  return { name: 'The plain WebSocket', url, scope, connect };
}
