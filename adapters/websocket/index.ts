import type { Adapter } from '../../src/core/adapter/index.js';
import { adapterOn } from './adapter.js';
import { dialWithWs } from './node-wire.js';
import type { WebSocketOptions } from './options.js';

export type { PlainOptions, PlainSocket, WebSocketOptions } from './options.js';

/**
 * A patchbus gateway or, with `plain`, somebody else's WebSocket feed. Works in Node and in a browser.
 *
 * @example
 * const bus = await connect(websocket({ url: 'wss://example.com/bus', token: () => session.freshToken() }));
 * const feed = await connect(websocket({ url: 'wss://example.com/ticker', plain: { channel: 'ticks' } }));
 */
export function websocket(options: WebSocketOptions): Adapter {
  return adapterOn(dialWithWs, options);
}
