import type { Adapter } from './core/adapter/contract.js';
import type { Bus } from './core/bus/bus.js';
import { type Loader, openBus } from './core/bus/open.js';
import type { ConnectOptions } from './core/bus/options.js';
import { decompress } from './decompress.js';

// Imported on first use, so that a program loads only the client library it needs.
const amqp: Loader = async (url) => (await import('../adapters/amqp/index.js')).amqp({ url });
const amqp1: Loader = async (url) => (await import('../adapters/amqp1/index.js')).amqp1({ url });
const websocket: Loader = async (url) => (await import('../adapters/websocket/index.js')).websocket({ url });
const kafka: Loader = async (url) => (await import('../adapters/kafka/index.js')).kafka({ url });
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
  amqp1,
  amqp1s: amqp1,
  kafka,
  kafkas: kafka,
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
export function connect(target: string | URL | Adapter, options?: ConnectOptions): Promise<Bus> {
  return openBus(LOADERS, target, options, decompress);
}
