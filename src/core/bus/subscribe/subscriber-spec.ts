import type { ConsumerSpec } from '../../adapter/contract.js';
import { looksLikeGlob, MUST_FILL_LEVEL } from '../../channels/names.js';
import { MessagingError } from '../../errors/messaging-error.js';
import { quote } from '../../errors/text.js';
import type { BusContext } from '../context.js';
import type { SubscribeOptions } from '../options.js';
import { defaultPrefetch } from './consumer-runner.js';

/** Throws for options that contradict each other or that the broker lacks, and warns of those that are likely mistakes. */
export function subscriberSpec(context: BusContext, pattern: string, options: SubscribeOptions): ConsumerSpec {
  const { connection, reporter } = context;
  const { group, exclusive = false, from = 'latest', delivery, concurrency = 1 } = options;
  const manual = options.ack === 'manual';
  const countDeliveries = options.maxDeliveries !== undefined || undefined;
  if (exclusive && group === undefined) {
    throw new MessagingError('INVALID_OPTION', 'The option "exclusive" picks one member of a group: set "group" too.');
  }
  if (group !== undefined) connection.require('groups', 'the option "group"');
  if (exclusive) connection.require('exclusive', 'the option "exclusive"');
  if (from === 'earliest') connection.require('replay', "from: 'earliest'");
  if (delivery === 'at-least-once') connection.require('confirms', 'at-least-once delivery');
  if (options.dedupe) connection.require('headers', 'the option "dedupe", which needs message ids');
  if (countDeliveries) connection.require('deliveryCounts', 'the option "maxDeliveries", as it counts no deliveries');

  const prefetch = options.prefetch ?? (countDeliveries ? concurrency : defaultPrefetch(concurrency));
  if (countDeliveries && prefetch > concurrency) {
    const text = `On ${quote(pattern)}, each crash or restart counts towards "maxDeliveries" for the messages that only wait, too.`;
    reporter.warn(`${text} Leave out "prefetch", or allow for that many.`);
  }
  if (looksLikeGlob(pattern)) {
    reporter.warn(`The "*" in the pattern ${quote(pattern)} matches only itself: ${MUST_FILL_LEVEL}.`);
  }
  const acknowledge = delivery !== 'at-most-once';
  return {
    role: 'subscriber',
    pattern,
    group,
    exclusive,
    from,
    prefetch,
    acknowledge,
    manual,
    countDeliveries,
    memo: {},
  };
}
