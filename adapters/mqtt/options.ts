import type { IClientOptions } from 'mqtt';
import type { BrokerUrl, Rules } from '../../src/core/adapter/index.js';
import {
  checkChannel,
  checkOptions,
  MessagingError,
  parseBrokerUrl,
  rule,
  withQueryOptions,
} from '../../src/core/adapter/index.js';

/** What the broker publishes for this bus if its connection dies without `close()`. */
export interface MqttWill {
  channel: string;
  /** Encoded as `publish` would without a codec: text, bytes or JSON. */
  data: unknown;
  retain?: boolean;
  /** Needs version 5. */
  headers?: Readonly<Record<string, string>>;
}

/** The settings of {@link mqtt}. */
export interface MqttOptions {
  /** `mqtt://`, `mqtts://`, `mqtt+ws://` or `mqtt+wss://`. The simple options below may be given in its query. */
  url: string;
  /** Default: `'5'`. Version 3.1.1 carries only a channel and a body. */
  version?: '5' | '3.1.1';
  /** The QoS of `'at-least-once'` publishes and subscriptions. With 0, all are `'at-most-once'`. Default: 1. */
  qos?: 0 | 1 | 2;
  will?: MqttWill;
  /** How long a connection may be silent before a ping. Rounded up to seconds. Default: 30 s. */
  keepAlive?: number;
  /** How long the broker keeps an absent group member's messages. Default: 7 days with a `clientId`, else 30 s. */
  sessionExpiry?: number;
  /** How many connections subscriptions outside groups may open before they start to share them. Default: 16. */
  maxConnections?: number;
  /** Passed to MQTT.js for every connection, except for the settings that the adapter depends on. */
  native?: IClientOptions;
}

export interface Settings extends Omit<MqttOptions, 'url'> {
  readonly url: BrokerUrl;
  readonly host: string;
  readonly port: number;
  readonly protocol: 'mqtt' | 'mqtts' | 'ws' | 'wss';
}

const TRANSPORTS = {
  mqtt: { protocol: 'mqtt', port: 1883 },
  mqtts: { protocol: 'mqtts', port: 8883 },
  'mqtt+ws': { protocol: 'ws', port: 80 },
  'mqtt+wss': { protocol: 'wss', port: 443 },
} as const;

const RULES: Rules<MqttOptions> = {
  url: rule.text,
  version: rule.oneOf('5', '3.1.1'),
  qos: rule.oneOf(0, 1, 2),
  will: rule.object,
  keepAlive: rule.integer(1, 65_535_000),
  sessionExpiry: rule.integer(1, 0xffff_ffff * 1000),
  maxConnections: rule.integer(1),
  native: rule.object,
};

const WILL_RULES: Rules<MqttWill> = {
  channel: rule.text,
  data: rule.anything,
  retain: rule.boolean,
  headers: {
    expected: 'an object of strings',
    accepts: (value) =>
      rule.object.accepts(value) && Object.values(value as object).every((one) => typeof one === 'string'),
  },
};

export function readSettings(given: MqttOptions): Settings {
  const url = parseBrokerUrl(given?.url, Object.keys(TRANSPORTS));
  const options = withQueryOptions('mqtt()', given, url, RULES);
  const { protocol, port } = TRANSPORTS[url.scheme as keyof typeof TRANSPORTS];
  const [address, ...others] = url.hosts;
  if (!address || others.length > 0) {
    throw new MessagingError('INVALID_OPTION', `An MQTT URL names one host, as in "${url.scheme}://localhost".`);
  }
  if (url.path.length > 1 && !protocol.startsWith('ws')) {
    throw new MessagingError('INVALID_OPTION', `${url.safe} has a path, which only mqtt+ws:// and mqtt+wss:// take.`);
  }
  if (options.will) {
    checkOptions('will', options.will, WILL_RULES);
    checkChannel(options.will.channel);
    if (options.will.headers && options.version === '3.1.1') {
      throw new MessagingError('UNSUPPORTED', "MQTT 3.1.1 cannot carry a will's headers. Put them in its data.");
    }
  }
  return { ...options, url, protocol, host: address.host, port: address.port ?? port };
}
