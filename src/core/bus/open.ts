import type { Adapter } from '../adapter/contract.js';
import type { Decompress } from '../codecs/content-encoding.js';
import { MessagingError } from '../errors/messaging-error.js';
import { parseBrokerUrl } from '../options/broker-url.js';
import { checkOptions } from '../options/check-options.js';
import type { Bus } from './bus.js';
import { BusContext } from './context.js';
import { MessageBus } from './message-bus.js';
import { connectRules } from './option-rules.js';
import type { ConnectOptions } from './options.js';
import { closeUnusedOutbox, OutboxForwarder } from './outbox/forwarder.js';

export type Loader = (url: string) => Promise<Adapter>;

/** What `connect` does, given the adapters that one platform has, by URL scheme, and its decompression if any. */
export async function openBus(
  loaders: Readonly<Record<string, Loader>>,
  target: string | URL | Adapter,
  options: ConnectOptions = {},
  decompress?: Decompress,
): Promise<Bus> {
  let forwarder: OutboxForwarder | undefined;
  try {
    checkOptions('connect()', options, connectRules);
    const context = new BusContext(await adapterOf(loaders, target), options, decompress);
    forwarder = options.outbox && new OutboxForwarder(context, options.outbox);
    const bus = new MessageBus(context, forwarder);
    await context.connection.open(forwarder !== undefined);
    return bus;
  } catch (error) {
    await (forwarder?.close(error as MessagingError) ?? closeUnusedOutbox(options?.outbox));
    throw error;
  }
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
