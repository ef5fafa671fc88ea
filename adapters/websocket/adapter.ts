import type { Adapter } from '../../src/core/adapter/index.js';
import { GatewayConnection } from './gateway-client/connection.js';
import { readSettings, type WebSocketOptions } from './options.js';
import { PlainConnection } from './plain/connection.js';
import type { Dial } from './transport/socket.js';

/** The adapter, on whichever WebSocket the platform has. */
export function adapterOn(dial: Dial, options: WebSocketOptions): Adapter {
  const settings = readSettings(options);
  const { url, plain } = settings;
  if (!plain)
    return { name: 'The gateway', url, connect: (context) => GatewayConnection.open(dial, settings, context) };
  return {
    name: 'The plain WebSocket',
    url,
    connect: (context) => PlainConnection.open(dial, settings, plain, context),
  };
}
