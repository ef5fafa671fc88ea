/** `patchbus/websocket` under the `browser` condition. */
import type { Adapter } from '../../src/core/adapter/index.js';
import { createAdapter } from './adapter.js';
import type { WebSocketOptions } from './options.js';
import { dialBrowser } from './transport/browser-transport.js';

export type { PlainOptions, PlainSocket, WebSocketOptions } from './options.js';

/** A patchbus gateway or, with `plain`, a third party's WebSocket feed, on the browser's own `WebSocket`. */
export function websocket(options: WebSocketOptions): Adapter {
  return createAdapter(dialBrowser, options);
}
