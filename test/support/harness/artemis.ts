import { writeFile } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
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
import { type Identity, type TlsOptions, tlsRule, tlsSettings } from './certificates.js';
import { Daemon } from './daemon.js';
import { javaArguments, type Properties, propertiesText, provideJars, QUICK_START } from './jars.js';
import { LOOPBACK, type Ports } from './ports.js';
import { run } from './programs.js';
import { provideTools, toolPath } from './tools.js';

export interface ArtemisOptions extends BrokerOptions {
  /** Broker properties. They replace defaults of the same name. Each user has the role `all` and one of its own name. */
  readonly properties?: Readonly<Properties>;
  /** Parameters for every listener, such as `amqpIdleTimeout`. */
  readonly acceptor?: Readonly<Properties>;
  /** Refuses anonymous clients. The certificate `certificates().client` then logs in as the user `client`. */
  readonly users?: Users;
  /** Adds `urls.amqp1s`. */
  readonly tls?: boolean | TlsOptions;
}

/** One port serves AMQP 1.0, MQTT and the JMS client's own protocol. */
export interface Artemis extends Broker<'amqp1' | 'amqp1s'> {
  /** For `java -cp`: the broker and its JMS client. Needs `own`. */
  readonly classPath: string;
}

const RULES: Rules<ArtemisOptions> = {
  own: rule.boolean,
  properties: rule.object,
  acceptor: rule.object,
  users: rule.object,
  tls: tlsRule,
};

const SASL_HEADER = Buffer.from('AMQP\x03\x01\x00\x00', 'latin1');
const LAUNCHER = fileURLToPath(new URL('ArtemisBroker.java', import.meta.url));
const SHARED_SETTINGS = fileURLToPath(new URL('../../../tools/docker/artemis.properties', import.meta.url));
const STORE_PASSWORD = 'throw-away';
const PERMISSIONS = ['send', 'consume', 'createAddress', 'deleteAddress'].concat([
  'createDurableQueue',
  'deleteDurableQueue',
  'createNonDurableQueue',
  'deleteNonDurableQueue',
]);
const JAAS = 'org.apache.activemq.artemis.spi.core.security.jaas';
const LOGIN_CONFIG = `artemis {
  ${JAAS}.PropertiesLoginModule sufficient
    org.apache.activemq.jaas.properties.user="users" org.apache.activemq.jaas.properties.role="roles";
  ${JAAS}.TextFileCertificateLoginModule sufficient
    org.apache.activemq.jaas.textfiledn.user="subjects" org.apache.activemq.jaas.textfiledn.role="roles";
};`;

/** A running ActiveMQ Artemis, or `undefined` when none is available and CI is not `true`. */
export async function startArtemis(options: ArtemisOptions = {}): Promise<Artemis | undefined> {
  checkOptions('startArtemis()', options, RULES);
  const found = await findBroker(
    {
      name: 'Artemis',
      variable: 'PATCHBUS_TEST_AMQP1_URL',
      defaultPorts: { amqp1: 5672, amqp1s: 5671 },
      service: 'artemis',
      containerUrl: (port) => loopbackUrl('amqp1', port),
      greeting: SASL_HEADER,
      prepare: (folder, ports) => prepare(options, folder, ports),
    },
    options,
  );
  if (!found) return undefined;
  const get = (): string => {
    if (!found.node) throw notOwn('classPath');
    return found.node.classPath;
  };
  return Object.defineProperty(found.broker, 'classPath', { get }) as Artemis;
}

async function prepare(
  options: ArtemisOptions,
  folder: string,
  ports: Ports,
): Promise<Prepared & { classPath: string }> {
  const { users } = options;
  const classPath = await provideJars('Artemis');
  await provideTools('javac');
  if (options.tls) await provideTools('openssl');
  const tls = tlsSettings(options.tls);

  const properties: Properties = {
    name: 'artemis',
    securityEnabled: users !== undefined,
    JMXManagementEnabled: false,
    journalType: 'NIO',
    journalFileSize: 2 ** 21,
    // No fsync: data written to the operating system survives a killed broker, and no test cuts the power.
    journalDatasync: false,
    journalBufferTimeout_NIO: 500_000,
    maxDiskUsage: -1,
    ...Object.fromEntries(PERMISSIONS.map((permission) => [`securityRoles.#.all.${permission}`, true])),
  };
  const urls: Record<string, string> = {};
  const listen = async (scheme: string, more: Properties = {}): Promise<void> => {
    const port = await ports.reserve();
    urls[scheme] = loopbackUrl(scheme, port, users);
    // The shared settings know the plain acceptor by its name in the image.
    const prefix = `acceptorConfigurations.${scheme === 'amqp1' ? 'artemis' : scheme}`;
    properties[`${prefix}.factoryClassName`] =
      'org.apache.activemq.artemis.core.remoting.impl.netty.NettyAcceptorFactory';
    // Most brokers in use have several threads, so that is what the adapter is tested on.
    const params = { host: LOOPBACK, port, useEpoll: false, remotingThreads: 2, ...more, ...options.acceptor };
    for (const [name, value] of Object.entries(params)) properties[`${prefix}.params.${name}`] = value;
  };
  await listen('amqp1');
  if (tls) {
    await listen('amqp1s', {
      sslEnabled: true,
      keyStorePath: await keyStore(tls.server, join(folder, 'server.p12')),
      keyStorePassword: STORE_PASSWORD,
      trustStorePath: await keyStore(tls.ca, join(folder, 'ca.p12')),
      trustStorePassword: STORE_PASSWORD,
      needClientAuth: tls.mutual,
      ...(tls.mutual && { saslMechanisms: 'EXTERNAL,PLAIN' }),
    });
  }

  const names = [...Object.keys(users ?? {}), 'client'];
  const files = {
    'broker.properties': propertiesText({ ...properties, ...options.properties }),
    'login.config': LOGIN_CONFIG,
    users: propertiesText(users ?? {}),
    subjects: propertiesText({ client: 'CN=client' }),
    roles: propertiesText({ all: names.join(), ...Object.fromEntries(names.map((name) => [name, name])) }),
  };
  for (const [name, text] of Object.entries(files)) await writeFile(join(folder, name), text);
  await compileJava(LAUNCHER, classPath, folder);

  const args = [
    ...QUICK_START,
    // Artemis reads passwords in the JVM's default charset.
    '-Dfile.encoding=UTF-8',
    `-Djava.security.auth.login.config=${join(folder, 'login.config')}`,
    '-Dorg.slf4j.simpleLogger.log.org.apache.activemq.audit=off',
    ...javaArguments(folder, classPath + delimiter + folder),
    ...['ArtemisBroker', `${SHARED_SETTINGS},${join(folder, 'broker.properties')}`],
  ];
  return { urls, classPath, daemon: new Daemon({ file: toolPath('java'), args }, folder) };
}

async function compileJava(source: string, classPath: string, folder: string): Promise<void> {
  const quickly = QUICK_START.map((flag) => `-J${flag}`);
  await run(toolPath('javac'), [...quickly, '-proc:none', '-cp', classPath, '-d', folder, source]);
}

/** Artemis reads PEM only with a further library. */
async function keyStore({ certFile, keyFile }: Identity, file: string): Promise<string> {
  const output = ['-out', file, '-passout', `pass:${STORE_PASSWORD}`];
  await run(toolPath('openssl'), ['pkcs12', '-export', '-in', certFile, '-inkey', keyFile, ...output]);
  return file;
}
