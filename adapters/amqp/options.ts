import type { Options, SocketOptions } from 'amqplib';
import type { BrokerUrl, Rule, Rules } from '../../src/core/adapter/index.js';
import {
  checkChannel,
  checkOptions,
  MessagingError,
  parseBrokerUrl,
  rule,
  withQueryOptions,
} from '../../src/core/adapter/index.js';
import { byChannel } from '../shared/dotted-names.js';
import { DEFAULT_EXCHANGE, isShortString } from './names.js';
import { checkUriQuery, URI_RULES, type UriQuery } from './uri-parameters.js';

/** The socket options of amqplib's `connect`, and the settings that it takes with the address. */
export interface AmqpNativeOptions
  extends SocketOptions,
    Pick<Options.Connect, 'channelMax' | 'frameMax' | 'locale' | 'maxFrameSize'> {}

/** The settings of {@link amqp}. */
export interface AmqpOptions {
  /**
   * `amqp://` or `amqps://`, with one host or several to try in order, and the virtual host as the path. The simple
   * options below may be given in its query, and so may RabbitMQ's URI parameters, such as `heartbeat`.
   */
  url: string;
  /** The topic exchange that carries the channels. It is created if it is missing. Default: `'amq.topic'`. */
  exchange?: string;
  /** With `false`, no exchange, queue or binding is ever created or deleted. Default: `true`. */
  declare?: boolean;
  /** Existing queues by pattern. Whoever subscribes or responds with exactly that pattern consumes from its queue. */
  consumeFrom?: Readonly<Record<string, string>>;
  /** Existing queues by channel. What is sent on that channel goes straight to its queue, bypassing the exchange. */
  sendTo?: Readonly<Record<string, string>>;
  /** The type of the queues declared for groups. Default: `'classic'`. */
  queueType?: 'classic' | 'quorum';
  /** Further arguments for the queues declared for groups, such as `x-max-length`. */
  queueArguments?: Readonly<Record<string, unknown>>;
  /** With `false`, classic queues lose published messages when the broker restarts. Default: `true`. */
  persistent?: boolean;
  /** The heartbeat interval, rounded up to seconds. The broker may lower it; 0 turns it off. Default: 30 s. */
  keepAlive?: number;
  /** Passed to amqplib for every connection. The settings that the adapter depends on take precedence. */
  native?: AmqpNativeOptions;
}

export interface Settings extends Required<Omit<AmqpOptions, 'url' | 'consumeFrom' | 'sendTo'>> {
  readonly url: BrokerUrl;
  readonly query: UriQuery;
  readonly consumeFrom: ReadonlyMap<string, string>;
  readonly sendTo: ReadonlyMap<string, string>;
}

const isName = (value: unknown): boolean => typeof value === 'string' && value !== '' && isShortString(value);

const queueNames: Rule = {
  expected: 'a plain object whose values are queue names of 1 to 255 bytes',
  accepts: (value) =>
    Object.prototype.toString.call(value) === '[object Object]' && Object.values(value as object).every(isName),
};

const RULES: Rules<AmqpOptions> = {
  url: rule.text,
  exchange: { ...rule.text, expected: 'a name of 1 to 255 bytes', accepts: isName },
  declare: rule.boolean,
  consumeFrom: queueNames,
  sendTo: queueNames,
  queueType: rule.oneOf('classic', 'quorum'),
  queueArguments: rule.object,
  persistent: rule.boolean,
  keepAlive: rule.integer(0, 65_535_000),
  native: rule.object,
};

const OWN_ARGUMENTS = { 'x-queue-type': '"queueType"', 'x-single-active-consumer': '"exclusive" of subscribe()' };

export function readSettings(given: AmqpOptions): Settings {
  const url = parseBrokerUrl(given?.url, ['amqp', 'amqps']);
  checkOptions('amqp()', given, RULES);
  const options = withQueryOptions<AmqpOptions & UriQuery>('amqp()', given, url, { ...RULES, ...URI_RULES });
  checkUriQuery(url);
  if (url.hosts.length === 0) {
    throw new MessagingError('INVALID_OPTION', `An AMQP URL names a host, as in "${url.scheme}://localhost".`);
  }
  const { queueArguments = {} } = options;
  for (const [name, instead] of Object.entries(OWN_ARGUMENTS)) {
    if (name in queueArguments) {
      throw new MessagingError('INVALID_OPTION', `"queueArguments" cannot set ${name}: use the option ${instead}.`);
    }
  }
  const sendTo = byChannel(Object.entries(options.sendTo ?? {}));
  for (const channel of sendTo.keys()) checkChannel(channel);
  return {
    url,
    query: options,
    exchange: options.exchange ?? DEFAULT_EXCHANGE,
    declare: options.declare ?? true,
    consumeFrom: byChannel(Object.entries(options.consumeFrom ?? {})),
    sendTo,
    queueType: options.queueType ?? 'classic',
    queueArguments,
    persistent: options.persistent ?? true,
    keepAlive: options.keepAlive ?? (options.heartbeat ?? 30) * 1000,
    native: options.native ?? {},
  };
}
