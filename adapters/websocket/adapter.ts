import type { Adapter } from '../../src/core/adapter/index.js';
import { GatewayConnection } from './gateway-client/connection.js';
import { readSettings, type WebSocketOptions } from './options.js';
import { PlainConnection } from './plain/connection.js';
import type { Dial } from './transport/socket.js';

/** Builds the adapter on Node's or the browser's transport, whichever `dial` opens. */
export function createAdapter(dial: Dial, options: WebSocketOptions): Adapter {
  const settings = readSettings(options);
  const { url, plain } = settings;
  return plain
    ? { name: 'The plain WebSocket', url, connect: (context) => PlainConnection.open(dial, settings, plain, context) }
    : { name: 'The gateway', url, connect: (context) => GatewayConnection.open(dial, settings, context) };
}
