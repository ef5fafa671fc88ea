import type { Adapter } from './adapter/contract.js';
import type { Bus } from './bus/bus.js';
import { openBus } from './bus/message-bus.js';
import type { ConnectOptions } from './bus/options.js';
import { MessagingError } from './errors/messaging-error.js';
import { parseBrokerUrl } from './options/broker-url.js';

type Loader = (url: string) => Promise<Adapter>;

// Imported on first use, so that a program loads only the client library it needs.
const amqp: Loader = async (url) => (await import('../adapters/amqp/index.js')).amqp({ url });
const websocket: Loader = async (url) => (await import('../adapters/websocket/index.js')).websocket({ url });
const memory: Loader = async (url) => (await import('../adapters/memory/index.js')).memory({ url });
const mqtt: Loader = async (url) => (await import('../adapters/mqtt/index.js')).mqtt({ url });

const LOADERS: Readonly<Record<string, Loader>> = {
  memory,
  mqtt,
  mqtts: mqtt,
  'mqtt+ws': mqtt,
  'mqtt+wss': mqtt,
  amqp,
  amqps: amqp,
  ws: websocket,
  wss: websocket,
};

/**
 * Connects to a broker, named by its URL or by an adapter that holds its own settings. It makes one attempt, which
 * fails within `connectTimeout`; once connected, the bus reconnects by itself.
 *
 * @example
 * const bus = await connect('mqtt://localhost');
 * await bus.subscribe('orders/+/created', ({ data }) => console.log(data));
 * await bus.publish('orders/eu/created', { id: 7 });
 * await bus.close();
 */
export async function connect(target: string | URL | Adapter, options?: ConnectOptions): Promise<Bus> {
  if (typeof target === 'string' || target instanceof URL) {
    const url = String(target);
    const { scheme } = parseBrokerUrl(url, Object.keys(LOADERS));
    return openBus(await (LOADERS[scheme] as Loader)(url), options);
  }
  if (typeof target?.connect !== 'function') {
    throw new MessagingError('INVALID_OPTION', 'connect() takes a URL, such as "mqtt://localhost", or an adapter.');
  }
  return openBus(target, options);
}
