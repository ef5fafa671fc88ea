import type { Adapter } from '../adapter/contract.js';
import { MessagingError } from '../errors/messaging-error.js';
import { parseBrokerUrl } from '../options/broker-url.js';
import { checkOptions } from '../options/check-options.js';
import type { Bus } from './bus.js';
import { openBus } from './message-bus.js';
import { connectRules } from './option-rules.js';
import type { ConnectOptions } from './options.js';
import { closeUnusedOutbox } from './outbox/forwarder.js';

export type Loader = (url: string) => Promise<Adapter>;

/** `connect`, with the adapters that one platform has, by URL scheme. */
export async function connectThrough(
  loaders: Readonly<Record<string, Loader>>,
  target: string | URL | Adapter,
  options?: ConnectOptions,
): Promise<Bus> {
  let adapter: Adapter;
  try {
    checkOptions('connect()', options, connectRules);
    adapter = await adapterOf(loaders, target);
  } catch (error) {
    await closeUnusedOutbox(options?.outbox);
    throw error;
  }
  return openBus(adapter, options);
}

async function adapterOf(loaders: Readonly<Record<string, Loader>>, target: string | URL | Adapter): Promise<Adapter> {
  if (typeof target === 'string' || target instanceof URL) {
    const url = String(target);
    const { scheme } = parseBrokerUrl(url, Object.keys(loaders));
    return (loaders[scheme] as Loader)(url);
  }
  if (typeof target?.connect === 'function') return target;
  throw new MessagingError('INVALID_OPTION', 'connect() takes a URL, such as "mqtt://localhost", or an adapter.');
}
