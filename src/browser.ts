/// <reference lib="esnext.disposable" preserve="true" />
/** `patchbus` under the `browser` condition. Nothing that it reaches may import from Node. */
import { websocket } from '../adapters/websocket/browser.js';
import type { Adapter } from './core/adapter/contract.js';
import type { Bus } from './core/bus/bus.js';
import { type Loader, openBus } from './core/bus/open.js';
import type { ConnectOptions } from './core/bus/options.js';

export * from './exports.js';

// Few pages want it, so a bundler that splits code leaves it unloaded.
const memory: Loader = async (url) => (await import('../adapters/memory/index.js')).memory({ url });
const ws: Loader = async (url) => websocket({ url });

const LOADERS: Readonly<Record<string, Loader>> = { ws, wss: ws, memory };

/**
 * Connects to a gateway, or to a broker inside the page, named by its URL or by an adapter that holds its own
 * settings. It makes one attempt, which fails within `connectTimeout`; once connected, the bus reconnects by itself.
 *
 * @example
 * const bus = await connect('wss://example.com/bus');
 * await bus.subscribe('orders/+/created', ({ data }) => console.log(data));
 */
export function connect(target: string | URL | Adapter, options?: ConnectOptions): Promise<Bus> {
  return openBus(LOADERS, target, options);
}
