import mqtt, { type IClientOptions } from 'mqtt';
import type { ConnectContext } from '../../src/core/adapter/index.js';
import type { Settings } from './options.js';

/** Our publishes use the packet ids up to this one, and MQTT.js's SUBSCRIBEs and UNSUBSCRIBEs those above it. */
export const LAST_PUBLISH_ID = 32_767;

/** The fields of a CONNECT that differ between the connections of one bus. */
export interface SessionOptions {
  readonly clientId: string;
  /** If set, resumes this client id's session, which the broker keeps this many seconds after the connection ends. */
  readonly expiry?: number | undefined;
  readonly receiveMaximum: number;
  readonly will?: IClientOptions['will'];
}

/** The options for MQTT.js's `MqttClient`. Each call asks for the credentials again. */
export async function clientOptions(
  { url, host, port, protocol, version, native, keepAlive = 30_000 }: Settings,
  context: ConnectContext,
  { clientId, expiry, receiveMaximum, will }: SessionOptions,
): Promise<IClientOptions> {
  const { tls, connectTimeout } = context;
  const { username = native?.username, password = native?.password } = (await context.credentials()) ?? url;
  const { topicAliasMaximum: _unsupported, ...nativeProperties } = native?.properties ?? {};
  const properties = { ...nativeProperties, receiveMaximum, sessionExpiryInterval: expiry ?? 0 };
  // This client never connects. It is made because `connect()`, unlike the constructor, completes the options: it
  // parses `auth`, reads MQTTJS_SOCKS_PROXY, and switches to TLS if there is a client certificate.
  const { options } = mqtt.connect({
    keepalive: Math.ceil(keepAlive / 1000),
    // The default logger costs time on every packet, even when it is off.
    log: process.env.DEBUG ? undefined : () => {},
    ...native,
    ...(tls as IClientOptions),
    wsOptions: { ...native?.wsOptions, ...tls } as IClientOptions['wsOptions'],
    protocol,
    host: protocol.startsWith('ws') && host.includes(':') ? `[${host}]` : host,
    port,
    path: url.path,
    protocolVersion: version === '3.1.1' ? 4 : 5,
    clientId,
    // MQTT.js refuses a password without a user name.
    username: username ?? (password === undefined ? undefined : ''),
    password,
    will,
    clean: expiry === undefined,
    properties: version === '3.1.1' ? undefined : properties,
    connectTimeout,
    manualConnect: true,
    messageIdProvider: subscribeIds(),
    // Otherwise MQTT.js would replace its ping timer at every acknowledgement.
    reschedulePings: false,
    // The core reconnects, queues and resubscribes.
    reconnectPeriod: 0,
    queueQoSZero: false,
    resubscribe: false,
  });
  return { ...options, manualConnect: false };
}

/** Cycles through the ids above `LAST_PUBLISH_ID`. MQTT.js itself skips those that are still in use. */
function subscribeIds(): IClientOptions['messageIdProvider'] {
  let last = 65_535;
  const allocate = (): number => {
    last = last === 65_535 ? LAST_PUBLISH_ID + 1 : last + 1;
    return last;
  };
  return { allocate, getLastAllocated: () => last, register: () => true, deallocate() {}, clear() {} };
}
