import type { Adapter, Rules } from '../../src/core/adapter/index.js';
import { MessagingError, parseBrokerUrl, rule, withQueryOptions } from '../../src/core/adapter/index.js';
import { Broker } from './broker.js';
import { MemoryConnection } from './connection.js';

/** The settings of {@link memory}. */
export interface MemoryOptions {
  /**
   * `memory://name`. Buses with the same name share one broker, which lives as long as the process. Without a name
   * the broker is a new one, shared only by the buses that connect with this adapter.
   */
  url?: string;
  /** A publish from this bus fails with `OVERFLOW` if a queue it would join holds this many. Default: 1,000,000. */
  maxQueued?: number;
}

const RULES: Rules<MemoryOptions> = { url: rule.text, maxQueued: rule.integer(1) };

const brokers = new Map<string, Broker>();

/**
 * A broker inside the process, with groups, redelivery, retained messages, expiry and replay.
 *
 * @example
 * const broker = memory();
 * const [shop, billing] = [await connect(broker), await connect(broker)];
 */
export function memory(options: MemoryOptions = {}): Adapter {
  const url = parseBrokerUrl(options?.url ?? 'memory://', ['memory']);
  const { maxQueued = 1_000_000 } = withQueryOptions('memory()', options, url, RULES);
  if (url.username ?? url.password) throw new MessagingError('INVALID_OPTION', `${url.safe} takes no credentials.`);
  const broker = brokers.get(url.safe) ?? new Broker();
  if (url.safe !== 'memory://') brokers.set(url.safe, broker);
  return { name: 'The memory broker', url: url.safe, connect: async () => new MemoryConnection(broker, maxQueued) };
}
