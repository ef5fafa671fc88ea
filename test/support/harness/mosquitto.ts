import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { checkOptions, type Rules, rule } from '../../../src/core/options/check-options.js';
import { type Broker, type BrokerOptions, findBroker, loopbackUrl, type Prepared, type Users } from './broker.js';
import { type TlsOptions, tlsRule, tlsSettings } from './certificates.js';
import { Daemon } from './daemon.js';
import { LOOPBACK, type Ports } from './ports.js';
import { run } from './programs.js';
import { provideTools, toolPath } from './tools.js';

export interface MosquittoOptions extends BrokerOptions {
  /** With users, anonymous clients are refused. */
  readonly users?: Users;
  /** The text of an ACL file. */
  readonly acl?: string;
  /** Lines of mosquitto.conf. They replace defaults of the same name; a listener's setting goes to the plain one. */
  readonly config?: readonly string[];
  /** Adds `urls.mqtts`. */
  readonly tls?: boolean | TlsOptions;
  /** Adds `urls['mqtt+ws']` and, with `tls`, `urls['mqtt+wss']`. */
  readonly websocket?: boolean;
}

export type Mosquitto = Broker<'mqtt' | 'mqtts' | 'mqtt+ws' | 'mqtt+wss'>;

const RULES: Rules<MosquittoOptions> = {
  own: rule.boolean,
  users: rule.object,
  acl: rule.text,
  config: rule.array,
  tls: tlsRule,
  websocket: rule.boolean,
};

/** An MQTT 3.1.1 CONNECT with a clean session and no client id. */
const CONNECT = Buffer.from('\x10\x0c\x00\x04MQTT\x04\x02\x00\x3c\x00\x00', 'latin1');

/** A running Mosquitto, or `undefined` when none is available and CI is not `true`. */
export async function startMosquitto(options: MosquittoOptions = {}): Promise<Mosquitto | undefined> {
  checkOptions('startMosquitto()', options, RULES);
  const found = await findBroker(
    {
      name: 'Mosquitto',
      variable: 'PATCHBUS_TEST_MQTT_URL',
      defaultPorts: { mqtt: 1883, mqtts: 8883, 'mqtt+ws': 80, 'mqtt+wss': 443 },
      service: 'mosquitto',
      containerUrl: (port) => loopbackUrl('mqtt', port),
      greeting: CONNECT,
      prepare: (folder, ports) => prepare(options, folder, ports),
    },
    options,
  );
  return found?.broker;
}

async function prepare(options: MosquittoOptions, folder: string, ports: Ports): Promise<Prepared> {
  const { users, acl, config = [], websocket } = options;
  await provideTools('mosquitto', 'mosquitto_passwd', ...(options.tls ? (['openssl'] as const) : []));
  const write = async (name: string, lines: readonly string[]): Promise<string> => {
    await writeFile(join(folder, name), `${lines.join('\n')}\n`, { mode: 0o600 });
    return join(folder, name);
  };

  const defaults = [
    // Started by root it would become the user "mosquitto", who cannot enter the folder. Others ignore the line.
    'user root',
    'set_tcp_nodelay true',
    'persistence true',
    `persistence_location ${folder}/`,
    'max_queued_messages 0',
    `allow_anonymous ${!users}`,
  ];
  const replaced = new Set(config.map((line) => line.split(' ')[0]));
  const lines = defaults.filter((line) => !replaced.has(line.split(' ')[0]));
  if (acl) lines.push(`acl_file ${await write('acl', [acl])}`);
  if (users) {
    const file = await write('passwords', []);
    for (const user of Object.entries(users)) await run(toolPath('mosquitto_passwd'), ['-b', file, ...user]);
    lines.push(`password_file ${file}`);
  }

  const urls: Record<string, string> = {};
  const listen = async (scheme: string, settings: readonly string[]): Promise<void> => {
    const port = await ports.reserve();
    urls[scheme] = loopbackUrl(scheme, port, users);
    lines.push(`listener ${port} ${LOOPBACK}`, ...settings);
  };
  // Without socket_domain, a WebSocket listener ignores its address and binds every interface.
  const overWebSocket = ['protocol websockets', 'socket_domain ipv4'];
  const tls = tlsSettings(options.tls);
  const overTls = tls && [
    `cafile ${tls.ca.certFile}`,
    `certfile ${tls.server.certFile}`,
    `keyfile ${tls.server.keyFile}`,
    `require_certificate ${tls.mutual}`,
  ];
  await listen('mqtt', config);
  if (overTls) await listen('mqtts', overTls);
  if (websocket) await listen('mqtt+ws', overWebSocket);
  if (websocket && overTls) await listen('mqtt+wss', [...overWebSocket, ...overTls]);

  const args = ['-c', await write('mosquitto.conf', lines)];
  return { urls, daemon: new Daemon({ file: toolPath('mosquitto'), args }, folder) };
}
