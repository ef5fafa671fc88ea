import type { BrokerUrl, Rules } from '../../src/core/adapter/index.js';
import { checkOptions, MessagingError, parseBrokerUrl, rule, withQueryOptions } from '../../src/core/adapter/index.js';
import type { Address } from '../shared/network.js';

/** The settings of kafkajs's connections, as its own manual describes them. */
export interface KafkaNativeOptions {
  /** In place of the user and password: for OAUTHBEARER, or a mechanism of your own. */
  sasl?: { mechanism: string; [setting: string]: unknown };
  /** Options of `tls.connect`, which the option `tls` overrides. Turns TLS on. */
  ssl?: object;
  /** Opens each socket, and calls `onConnect` when it is ready. */
  socketFactory?(request: { host: string; port: number; ssl: object | undefined; onConnect(): void }): object;
  /** How long before a SASL session expires to log in again. Default: 10 s. */
  reauthenticationThreshold?: number;
}

/** The settings of {@link kafka}. */
export interface KafkaOptions {
  /** `kafka://` or, for TLS, `kafkas://`, with one or more brokers. Its query may set any option but `native`. */
  url: string;
  /** How the user and password are sent. Default: `'plain'`. */
  sasl?: 'plain' | 'scram-sha-256' | 'scram-sha-512';
  /** Whether to create a topic that is missing. Default: `true`. */
  createTopics?: boolean;
  /** The partition count of each topic created for a channel. Default: the broker's `num.partitions`. */
  partitions?: number;
  /** The replication factor of each topic created. Default: the broker's `default.replication.factor`. */
  replicas?: number;
  /**
   * How many levels of a channel name its topic; the whole name travels in a header. With 1, `devices/7/temperature`
   * goes to the topic `devices`. Every bus on these topics needs the same value.
   */
  topicLevels?: number;
  /** How often to look for new topics and partitions, which also tests the connection. Default: 2 s. */
  metadataInterval?: number;
  /** How long a broker may take to answer, or a partition be without a leader. Default: 30 s. */
  requestTimeout?: number;
  /** How long a group waits for a member that has gone silent. Default: 10 s. */
  sessionTimeout?: number;
  /** How often a member sends a heartbeat, and so how soon it learns of a rebalance. Default: 1 s. */
  heartbeatInterval?: number;
  /** How long a member keeps a partition that it must hand over, if none of its handlers finishes. Default: 60 s. */
  handoverTimeout?: number;
  native?: KafkaNativeOptions;
}

type WithoutDefault = 'partitions' | 'replicas' | 'topicLevels';

export interface Settings
  extends Required<Omit<KafkaOptions, 'url' | WithoutDefault>>,
    Pick<KafkaOptions, WithoutDefault> {
  readonly url: BrokerUrl;
  readonly bootstrapServers: readonly Address[];
}

const PORTS = { kafka: 9092, kafkas: 9093 } as const;
const wholeMilliseconds = rule.integer(1, 2 ** 31 - 1);

const RULES: Rules<KafkaOptions> = {
  url: rule.text,
  sasl: rule.oneOf('plain', 'scram-sha-256', 'scram-sha-512'),
  createTopics: rule.boolean,
  partitions: rule.integer(1, 2 ** 31 - 1),
  replicas: rule.integer(1, 2 ** 15 - 1),
  topicLevels: rule.integer(1),
  metadataInterval: rule.duration,
  requestTimeout: wholeMilliseconds,
  sessionTimeout: wholeMilliseconds,
  heartbeatInterval: rule.duration,
  handoverTimeout: rule.delay,
  native: rule.object,
};

const NATIVE_RULES: Rules<KafkaNativeOptions> = {
  sasl: {
    expected: 'an object with a "mechanism"',
    accepts: (value) => rule.text.accepts((value as { mechanism?: unknown } | null)?.mechanism),
  },
  ssl: rule.object,
  socketFactory: rule.function,
  reauthenticationThreshold: rule.integer(0),
};

export function readSettings(given: KafkaOptions): Settings {
  const url = parseBrokerUrl(given?.url, Object.keys(PORTS));
  const options = withQueryOptions('kafka()', given, url, RULES);
  checkOptions('native', options.native, NATIVE_RULES);
  if (url.hosts.length === 0 || url.path.length > 1) {
    const text = `A Kafka URL names one or more brokers and has no path, as in "${url.scheme}://a:9092,b:9092".`;
    throw new MessagingError('INVALID_OPTION', text);
  }
  const { sessionTimeout = 10_000, heartbeatInterval = Math.min(1000, sessionTimeout / 3) } = options;
  if (heartbeatInterval > sessionTimeout / 2) {
    const text = 'The option "heartbeatInterval" of kafka() must be at most half of "sessionTimeout".';
    throw new MessagingError('INVALID_OPTION', text);
  }
  return {
    sasl: 'plain',
    createTopics: true,
    metadataInterval: 2000,
    requestTimeout: 30_000,
    handoverTimeout: 60_000,
    native: {},
    ...options,
    sessionTimeout,
    heartbeatInterval,
    url,
    bootstrapServers: url.hosts.map(({ host, port = PORTS[url.scheme as keyof typeof PORTS] }) => ({ host, port })),
  };
}
