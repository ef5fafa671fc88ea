/** Which queue serves a consumer, and how it is declared. */

import { randomBytes } from 'node:crypto';
import type { Options } from 'amqplib';
import { CONTROL_PREFIX, type ConsumerSpec, MessagingError, quote } from '../../src/core/adapter/index.js';
import { toDottedPattern } from '../shared/dotted-names.js';
import { queueName } from './names.js';
import type { Settings } from './options.js';

export interface Queue {
  readonly name: string;
  /** Absent for a queue that someone else has set up. */
  readonly declaration?: Options.AssertQueue;
  /** Absent if we do not bind it. */
  readonly bindingKey?: string;
}

export const SINGLE_ACTIVE = 'x-single-active-consumer';

/**
 * RabbitMQ 4 drops a message from a quorum queue after 20 redeliveries, although most may be due to other messages.
 * Its value for "no limit", -1, means something else to RabbitMQ 3; this one holds across an upgrade.
 */
const NO_DELIVERY_LIMIT = 2 ** 31 - 1;
/** How long a responders' or token queue is kept without consumers, as after a crash of the broker. */
const UNUSED_EXPIRY = 10_000;

export function queueFor(settings: Settings, { role, pattern, group, exclusive }: ConsumerSpec): Queue {
  const { exchange, consumeFrom, declare } = settings;
  if (role === 'subscriber' && group !== undefined) return groupQueue(settings, pattern, group, exclusive);
  const named = consumeFrom.get(pattern);
  if (named !== undefined) return { name: named };
  const bindingKey = toDottedPattern(pattern);

  if (role === 'responder' && group !== undefined) {
    const name = queueName('responders', pattern, exchange);
    // Durable only because RabbitMQ 4 refuses a transient queue that is not exclusive.
    const declaration = { durable: true, autoDelete: true, expires: UNUSED_EXPIRY, arguments: typeArgs('classic') };
    return declare ? { name, declaration, bindingKey } : { name };
  }
  if (!declare) {
    const text = `${quote(pattern)} needs a queue of its own, and "declare" is false.`;
    throw new MessagingError('UNSUPPORTED', `${text} Name an existing queue for it in the option "consumeFrom".`);
  }
  // Requesters that send straight to the queue may have no access to the exchange, and so could send no stream credit.
  if (role === 'control' && consumeFrom.has(pattern.slice(CONTROL_PREFIX.length))) {
    throw new MessagingError('UNSUPPORTED', 'A queue in "consumeFrom" carries no cancellations.');
  }
  const name = queueName('private', `${randomBytes(10).toString('hex')}:${pattern}`);
  const declaration = { durable: false, exclusive: true, autoDelete: true, arguments: typeArgs('classic') };
  return { name, declaration, bindingKey };
}

export function groupQueue(settings: Settings, pattern: string, group: string, exclusive = false): Queue {
  const { exchange, consumeFrom, declare, queueType, queueArguments } = settings;
  const named = consumeFrom.get(pattern);
  const name = named ?? queueName('group', `${group}:${pattern}`, exchange);
  if (named !== undefined || !declare) return { name };
  const args = { ...typeArgs(queueType), ...queueArguments, ...(exclusive && { [SINGLE_ACTIVE]: true }) };
  return { name, declaration: { durable: true, arguments: args }, bindingKey: toDottedPattern(pattern) };
}

/** The queue whose one message is the lock for the exclusive members of `queue`. See exclusive-lock.ts. */
export function tokenQueue({ queueType }: Settings, queue: string): Queue {
  const args = { ...typeArgs(queueType), [SINGLE_ACTIVE]: true };
  const declaration = { durable: true, expires: UNUSED_EXPIRY, maxLength: 1, arguments: args };
  // Brokers store the name, so its kind stays "turn".
  return { name: queueName('turn', queue), declaration };
}

/** The queue type is always given, since a virtual host may have another default. */
function typeArgs(type: Settings['queueType']): Record<string, unknown> {
  return type === 'quorum' ? { 'x-queue-type': type, 'x-delivery-limit': NO_DELIVERY_LIMIT } : { 'x-queue-type': type };
}
