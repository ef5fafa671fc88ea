import type { Adapter } from '../../src/core/adapter/index.js';
import { Amqp1Connection } from './connection.js';
import { checkName } from './names.js';
import { type Amqp1Options, readSettings, scopeOf } from './options.js';
import { PROTOCOL } from './original.js';

export type { Amqp1Options } from './options.js';

/**
 * AMQP 1.0 with the JMS mapping, as ActiveMQ Artemis speaks it, over TCP or TLS. It needs the package `rhea`.
 *
 * @example
 * // "orders/in" is the JMS queue "orders.in". Every other channel is a topic.
 * const bus = await connect(amqp1({ url: 'amqp1://localhost:61616', queues: ['orders/in'] }));
 */
export function amqp1(options: Amqp1Options): Adapter {
  const settings = readSettings(options);
  return {
    name: 'AMQP 1.0',
    url: settings.url.safe,
    scope: scopeOf(settings),
    protocol: PROTOCOL,
    checkName,
    connect: (context) => Amqp1Connection.open(settings, context),
  };
}
