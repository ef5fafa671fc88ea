import { pbkdf2Sync, randomBytes } from 'node:crypto';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { checkOptions, type Rules, rule } from '../../../src/core/options/check-options.js';
import {
  type Broker,
  type BrokerOptions,
  findBroker,
  loopbackUrl,
  notOwn,
  type Prepared,
  type Users,
} from './broker.js';
import { type TlsOptions, tlsRule, tlsSettings } from './certificates.js';
import { Daemon } from './daemon.js';
import { javaArguments, type Properties, propertiesText, provideJars, QUICK_START } from './jars.js';
import { LOOPBACK, type Ports } from './ports.js';
import type { ProxyRoute } from './proxy.js';
import { provideTools, toolPath } from './tools.js';

export interface KafkaOptions extends BrokerOptions {
  /** Broker properties. They replace defaults of the same name. */
  readonly properties?: Readonly<Properties>;
  /** Adds `urls.sasl`, with PLAIN, SCRAM-SHA-256 and SCRAM-SHA-512. The plain listener stays open to all. */
  readonly users?: Users;
  /** Adds `urls.ssl` and, with `users`, `urls.saslSsl`. */
  readonly tls?: boolean | TlsOptions;
  /** Replaces the JVM's flags for a small heap and a quick start, which cost throughput. */
  readonly javaFlags?: readonly string[];
}

export interface Kafka extends Broker<'kafka' | 'ssl' | 'sasl' | 'saslSsl'> {
  /** For `java -cp`: the broker and the Java client. Needs `own`. */
  readonly classPath: string;
  /** What `startProxy(broker)` uses: a listener that advertises the proxy's port. Needs `own`. */
  proxyRoute(): ProxyRoute;
}

const RULES: Rules<KafkaOptions> = {
  own: rule.boolean,
  properties: rule.object,
  users: rule.object,
  tls: tlsRule,
  javaFlags: rule.array,
};

/** ApiVersions v0: length, API key 18, version, correlation id, no client id. */
const API_VERSIONS = Buffer.from('0000000a0012000000000001ffff', 'hex');
const SCRAM = { 'SCRAM-SHA-256': ['sha256', 32], 'SCRAM-SHA-512': ['sha512', 64] } as const;

/** A running Kafka of one node, or `undefined` when none is available and CI is not `true`. */
export async function startKafka(options: KafkaOptions = {}): Promise<Kafka | undefined> {
  checkOptions('startKafka()', options, RULES);
  const found = await findBroker(
    {
      name: 'Kafka',
      variable: 'PATCHBUS_TEST_KAFKA_URL',
      defaultPorts: { kafka: 9092, kafkas: 9093 },
      service: 'kafka',
      containerUrl: (port) => loopbackUrl('kafka', port),
      greeting: API_VERSIONS,
      prepare: (folder, ports) => prepare(options, folder, ports),
    },
    options,
  );
  if (!found) return undefined;
  const { broker, node } = found;
  const own = (what: string): Node => {
    if (!node) throw notOwn(what);
    return node;
  };
  return Object.defineProperties(broker, {
    classPath: { get: () => own('classPath').classPath },
    proxyRoute: { value: () => own('A proxy in front of Kafka').route },
  }) as Kafka;
}

interface Node extends Prepared {
  readonly classPath: string;
  readonly route: ProxyRoute;
}

async function prepare(options: KafkaOptions, folder: string, ports: Ports): Promise<Node> {
  const { users, javaFlags = QUICK_START } = options;
  const classPath = await provideJars('Kafka');
  if (options.tls) await provideTools('openssl');
  const tls = tlsSettings(options.tls);

  const listeners: { name: string; protocol: string; port: number; advertised: number }[] = [];
  const listen = async (name: string, protocol: string, advertised?: number): Promise<number> => {
    const port = await ports.reserve();
    listeners.push({ name, protocol, port, advertised: advertised ?? port });
    return port;
  };
  const urls: Record<string, string> = { kafka: loopbackUrl('kafka', await listen('PLAINTEXT', 'PLAINTEXT')) };
  if (tls) urls.ssl = loopbackUrl('kafkas', await listen('SSL', 'SSL'));
  if (users) urls.sasl = loopbackUrl('kafka', await listen('SASL', 'SASL_PLAINTEXT'), users);
  if (tls && users) urls.saslSsl = loopbackUrl('kafkas', await listen('SASL_SSL', 'SASL_SSL'), users);
  const advertised = await ports.reserve();
  const route = { advertised, port: await listen('PROXIED', 'PLAINTEXT', advertised) };
  const controllerPort = await listen('CONTROLLER', 'PLAINTEXT');

  const properties: Properties = {
    'node.id': 1,
    'process.roles': 'broker,controller',
    'log.dirs': join(folder, 'data'),
    listeners: listeners.map(({ name, port }) => `${name}://${LOOPBACK}:${port}`).join(),
    'advertised.listeners': listeners.map(({ name, advertised }) => `${name}://${LOOPBACK}:${advertised}`).join(),
    'listener.security.protocol.map': listeners.map(({ name, protocol }) => `${name}:${protocol}`).join(),
    'inter.broker.listener.name': 'PLAINTEXT',
    'controller.listener.names': 'CONTROLLER',
    'controller.quorum.voters': `1@${LOOPBACK}:${controllerPort}`,
    'group.initial.rebalance.delay.ms': 0,
    'offsets.topic.num.partitions': 2,
    'offsets.topic.replication.factor': 1,
    'transaction.state.log.num.partitions': 2,
    'transaction.state.log.replication.factor': 1,
    'transaction.state.log.min.isr': 1,
    'num.network.threads': 2,
    'num.io.threads': 4,
    // The default takes 128 MB of the heap at the start.
    'log.cleaner.dedupe.buffer.size': 4 * 2 ** 20,
    ...(tls && {
      'ssl.keystore.type': 'PEM',
      'ssl.keystore.key': tls.server.key,
      'ssl.keystore.certificate.chain': tls.server.cert,
      'ssl.truststore.type': 'PEM',
      'ssl.truststore.certificates': tls.ca.cert,
      'ssl.client.auth': tls.mutual ? 'required' : 'none',
      'listener.name.sasl_ssl.ssl.client.auth': tls.mutual ? 'required' : 'none',
    }),
    ...(users && saslProperties(users)),
    ...options.properties,
  };
  const file = join(folder, 'server.properties');
  await writeFile(file, propertiesText(properties));

  const java = [...javaFlags, ...javaArguments(folder, classPath)];
  const clusterId = `--cluster-id=${randomBytes(16).toString('base64url')}`;
  const format = ['kafka.tools.StorageTool', 'format', clusterId, '--config', file, ...scramArguments(users ?? {})];
  await new Daemon({ file: toolPath('java'), args: [...java, ...format] }, folder).complete();
  const daemon = new Daemon({ file: toolPath('java'), args: [...java, 'kafka.Kafka', file] }, folder);
  return { urls, daemon, classPath, route };
}

function saslProperties(users: Users): Properties {
  const passwords = Object.entries(users).map(([name, password]) => `"user_${name}"=${JSON.stringify(password)}`);
  const properties: Properties = { 'sasl.enabled.mechanisms': ['PLAIN', ...Object.keys(SCRAM)].join() };
  for (const listener of ['sasl', 'sasl_ssl']) {
    const key = (mechanism: string) => `listener.name.${listener}.${mechanism.toLowerCase()}.sasl.jaas.config`;
    properties[key('PLAIN')] =
      `org.apache.kafka.common.security.plain.PlainLoginModule required ${passwords.join(' ')};`;
    for (const mechanism of Object.keys(SCRAM)) {
      properties[key(mechanism)] = 'org.apache.kafka.common.security.scram.ScramLoginModule required;';
    }
  }
  return properties;
}

/** Passwords go in salted, since the tool has no way to escape a comma or a bracket in them. */
function scramArguments(users: Users): string[] {
  return Object.entries(users).flatMap(([name, password]) =>
    Object.entries(SCRAM).flatMap(([mechanism, [digest, length]]) => {
      const salt = randomBytes(16);
      const salted = pbkdf2Sync(password, salt, 4096, length, digest).toString('base64');
      const fields = `name=${name},iterations=4096,salt="${salt.toString('base64')}",saltedpassword="${salted}"`;
      return ['--add-scram', `${mechanism}=[${fields}]`];
    }),
  );
}
