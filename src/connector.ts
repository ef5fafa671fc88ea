import type { Adapter } from './adapter/contract.js';
import type { Bus } from './bus/bus.js';
import { openBus } from './bus/message-bus.js';
import type { ConnectOptions } from './bus/options.js';
import { MessagingError } from './errors/messaging-error.js';
import { parseBrokerUrl } from './options/broker-url.js';

export type Loader = (url: string) => Promise<Adapter>;

/** `connect`, with the adapters that one platform has, by URL scheme. */
export async function connectThrough(
  loaders: Readonly<Record<string, Loader>>,
  target: string | URL | Adapter,
  options?: ConnectOptions,
): Promise<Bus> {
  if (typeof target === 'string' || target instanceof URL) {
    const url = String(target);
    const { scheme } = parseBrokerUrl(url, Object.keys(loaders));
    return openBus(await (loaders[scheme] as Loader)(url), options);
  }
  if (typeof target?.connect !== 'function') {
    throw new MessagingError('INVALID_OPTION', 'connect() takes a URL, such as "mqtt://localhost", or an adapter.');
  }
  return openBus(target, options);
}
