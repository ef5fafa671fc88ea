import type { BrokerUrl, Rules } from '../../src/core/adapter/index.js';
import { checkChannel, MessagingError, parseBrokerUrl, rule, withQueryOptions } from '../../src/core/adapter/index.js';
import { byChannel, toDotted } from '../shared/dotted-names.js';

/** The settings of {@link amqp1}. */
export interface Amqp1Options {
  /** `amqp1://` or `amqp1s://`, with one host or several to try in order. Its query may give the simple options. */
  url: string;
  /**
   * The channels that are JMS queues and not topics: a list (with commas, in the URL), or the queues' names by
   * channel. Whoever subscribes or responds on exactly such a channel shares the queue's messages.
   */
  queues?: readonly string[] | Readonly<Record<string, string>>;
  /** With `false`, published messages are lost when the broker restarts. Default: `true`. */
  persistent?: boolean;
  /** The broker's heartbeat interval; 0 turns it off. Silence for twice as long ends the connection. Default: 30 s. */
  keepAlive?: number;
  /** Options of rhea's `connect`, such as `hostname`. The settings that the adapter depends on take precedence. */
  native?: Readonly<Record<string, unknown>>;
}

export interface Settings extends Required<Omit<Amqp1Options, 'url' | 'queues'>> {
  readonly url: BrokerUrl;
  readonly queues: ReadonlyMap<string, string>;
}

const RULES: Rules<Amqp1Options> = {
  url: rule.text,
  queues: {
    expected: 'a list of channels, or a plain object whose values are queue names',
    accepts: (value) =>
      (Array.isArray(value) || Object.prototype.toString.call(value) === '[object Object]') &&
      Object.values(value as object).every(rule.text.accepts),
    parse: (text) => text.split(','),
  },
  persistent: rule.boolean,
  keepAlive: rule.integer(0, 2 ** 30 - 1),
  native: rule.object,
};

export function readSettings(given: Amqp1Options): Settings {
  const url = parseBrokerUrl(given?.url, ['amqp1', 'amqp1s']);
  const options = withQueryOptions('amqp1()', given, url, RULES);
  if (url.hosts.length === 0 || url.path.length > 1) {
    const text = `An AMQP 1.0 URL names a host and has no path, as in "${url.scheme}://localhost:5672".`;
    throw new MessagingError('INVALID_OPTION', text);
  }
  const { queues = [], persistent = true, keepAlive = 30_000, native = {} } = options;
  const named = Array.isArray(queues) ? queues.map((one) => [one, toDotted(one)] as const) : Object.entries(queues);
  for (const [channel] of named) checkChannel(channel);
  return { url, queues: byChannel(named), persistent, keepAlive, native };
}

/** On one URL, `queues` decides which address a channel is, and `hostname` may choose a virtual host. */
export function scopeOf({ queues, native: { hostname } }: Settings): string | undefined {
  if (queues.size === 0 && hostname === undefined) return undefined;
  return JSON.stringify([hostname, ...[...queues].sort(([one], [other]) => (one < other ? -1 : 1))]);
}
