import type { Adapter } from '../../src/core/adapter/index.js';
import { createAdapter } from './adapter.js';
import type { WebSocketOptions } from './options.js';
import { dialNode } from './transport/node-transport.js';

export type { PlainOptions, PlainSocket, WebSocketOptions } from './options.js';

/**
 * A patchbus gateway or, with `plain`, a third party's WebSocket feed. Works in Node and in a browser.
 *
 * @example
 * const bus = await connect(websocket({ url: 'wss://example.com/bus', token: () => session.freshToken() }));
 * const feed = await connect(websocket({ url: 'wss://example.com/ticker', plain: { channel: 'ticks' } }));
 */
export function websocket(options: WebSocketOptions): Adapter {
  return createAdapter(dialNode, options);
}
