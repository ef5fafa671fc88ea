import type { Adapter } from '../../src/core/adapter/index.js';
import { AmqpConnection } from './connection.js';
import { checkName } from './names.js';
import { type AmqpOptions, readSettings, type Settings } from './options.js';
import { PROTOCOL } from './received.js';
import { ReplyAddresses } from './reply-addresses.js';

export type { AmqpNativeOptions, AmqpOptions } from './options.js';

/**
 * AMQP 0-9-1 as RabbitMQ speaks it, over TCP or TLS.
 *
 * @example
 * const bus = await connect(amqp({ url: 'amqp://localhost/shop', queueType: 'quorum' }));
 *
 * @example
 * // A broker that someone else has set up.
 * const consumeFrom = { 'orders/*': 'billing.orders' };
 * const bus = await connect(amqp({ url: 'amqp://localhost', exchange: 'shop', declare: false, consumeFrom }));
 */
export function amqp(options: AmqpOptions): Adapter {
  const settings = readSettings(options);
  const state = { deadLetterChannels: new Set<string>(), replyAddresses: new ReplyAddresses() };
  return {
    name: 'AMQP',
    url: settings.url.safe,
    scope: scopeOf(settings),
    protocol: PROTOCOL,
    checkName,
    connect: (context) => AmqpConnection.open(settings, context, state),
  };
}

/** The settings that decide where on the broker a channel's messages are. */
function scopeOf({ exchange, consumeFrom, sendTo }: Settings): string {
  return JSON.stringify([exchange, [...consumeFrom].sort(), [...sendTo].sort()]);
}
