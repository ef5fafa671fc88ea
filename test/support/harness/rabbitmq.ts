import { writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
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
import { LOOPBACK, type Ports } from './ports.js';
import { run } from './programs.js';
import { provideTools, toolPath } from './tools.js';

export interface RabbitMqOptions extends BrokerOptions {
  /** Administrators with every permission on the virtual host `/`. Default: `guest`, with the password `guest`. */
  readonly users?: Users;
  /** Lines of rabbitmq.conf, such as `'heartbeat = 2'`. They replace defaults of the same name. */
  readonly config?: readonly string[];
  /** Sets `consumer_timeout`, in milliseconds, and has the broker check it ten times as often instead of once a minute. */
  readonly consumerTimeout?: number;
  /** Adds `urls.amqps`. */
  readonly tls?: boolean | TlsOptions;
}

export interface RabbitMq extends Broker<'amqp' | 'amqps'> {
  /** Runs rabbitmqctl against this node and returns what it printed. Needs `own`. */
  ctl(...args: string[]): Promise<string>;
}

const RULES: Rules<RabbitMqOptions> = {
  own: rule.boolean,
  users: rule.object,
  config: rule.array,
  consumerTimeout: rule.integer(10),
  tls: tlsRule,
};
const GUEST = { guest: 'guest' };

/** A running RabbitMQ, or `undefined` when none is available and CI is not `true`. */
export async function startRabbitMq(options: RabbitMqOptions = {}): Promise<RabbitMq | undefined> {
  checkOptions('startRabbitMq()', options, RULES);
  const found = await findBroker(
    {
      name: 'RabbitMQ',
      variable: 'PATCHBUS_TEST_AMQP_URL',
      defaultPorts: { amqp: 5672, amqps: 5671 },
      service: 'rabbitmq',
      containerUrl: (port) => loopbackUrl('amqp', port, GUEST),
      greeting: Buffer.from('AMQP\x00\x00\x09\x01', 'latin1'),
      prepare: (folder, ports) => prepare(options, folder, ports),
    },
    options,
  );
  if (!found) return undefined;
  const { broker, node } = found;
  // The file is read at every start, and would undo a test's changes to the users.
  if (node) await writeFile(node.definitionsFile, '{}');
  return Object.assign(broker, {
    async ctl(...args: string[]) {
      if (!node) throw notOwn('ctl()');
      return run(join(dirname(toolPath('rabbitmq-server')), 'rabbitmqctl'), ['--quiet', ...args], node.env);
    },
  });
}

interface Node extends Prepared {
  readonly env: NodeJS.ProcessEnv;
  readonly definitionsFile: string;
}

async function prepare(options: RabbitMqOptions, folder: string, ports: Ports): Promise<Node> {
  const { users = GUEST, config = [], consumerTimeout } = options;
  await provideTools('rabbitmq-server', 'epmd', ...(options.tls ? (['openssl'] as const) : []));
  const write = async (name: string, text: string): Promise<string> => {
    await writeFile(join(folder, name), text);
    return join(folder, name);
  };

  const port = await ports.reserve();
  const urls: Record<string, string> = { amqp: loopbackUrl('amqp', port, users) };
  const definitionsFile = await write('definitions.json', JSON.stringify(definitions(users)));
  const defaults = [
    `listeners.tcp.default = ${LOOPBACK}:${port}`,
    'tcp_listen_options.nodelay = true',
    `load_definitions = ${definitionsFile}`,
  ];
  const tls = tlsSettings(options.tls);
  if (tls) {
    const tlsPort = await ports.reserve();
    urls.amqps = loopbackUrl('amqps', tlsPort, users);
    defaults.push(
      `listeners.ssl.default = ${LOOPBACK}:${tlsPort}`,
      `ssl_options.cacertfile = ${tls.ca.certFile}`,
      `ssl_options.certfile = ${tls.server.certFile}`,
      `ssl_options.keyfile = ${tls.server.keyFile}`,
      `ssl_options.verify = ${tls.mutual ? 'verify_peer' : 'verify_none'}`,
      `ssl_options.fail_if_no_peer_cert = ${tls.mutual}`,
    );
  }

  // rabbitmq.conf has no name for the interval.
  const timeouts = consumerTimeout
    ? `{consumer_timeout, ${consumerTimeout}}, {channel_tick_interval, ${Math.ceil(consumerTimeout / 10)}}`
    : '';

  const env = {
    PATH: process.env.PATH,
    LANG: 'C.UTF-8',
    HOME: folder,
    ERL_EPMD_PORT: String(await ports.reserve()),
    ERL_EPMD_ADDRESS: LOOPBACK,
    // For every Erlang VM that the node or rabbitmqctl starts: each would launch an epmd that outlives it,
    // listen on every interface, and spin while idle.
    ERL_AFLAGS: '-start_epmd false -kernel inet_dist_use_interface {127,0,0,1} +sbwt none +sbwtdcpu none +sbwtdio none',
    RABBITMQ_NODENAME: `patchbus-${port}@localhost`,
    RABBITMQ_DIST_PORT: String(await ports.reserve()),
    RABBITMQ_CTL_DIST_PORT_MIN: '0',
    RABBITMQ_CTL_DIST_PORT_MAX: '0',
    // Of two lines with one name, the later counts.
    RABBITMQ_CONFIG_FILE: await write('rabbitmq.conf', `${[...defaults, ...config].join('\n')}\n`),
    RABBITMQ_ENABLED_PLUGINS_FILE: await write('enabled_plugins', '[].\n'),
    RABBITMQ_ADVANCED_CONFIG_FILE: await write('advanced.config', `[{rabbit, [${timeouts}]}].\n`),
    // These two do not exist: they keep the system's own settings out.
    RABBITMQ_CONF_ENV_FILE: join(folder, 'rabbitmq-env.conf'),
    RABBITMQ_CONFIG_FILES: join(folder, 'conf.d'),
    RABBITMQ_MNESIA_BASE: join(folder, 'data'),
    RABBITMQ_LOG_BASE: folder,
    RABBITMQ_LOGS: '-',
    // Schedulers pinned to cores starve on a busy machine.
    RABBITMQ_SCHEDULER_BIND_TYPE: 'u',
    // Makes the script replace itself with the VM, so that the process we watch and signal is the broker.
    RABBITMQ_ALLOW_INPUT: 'true',
  };
  return {
    urls,
    env,
    definitionsFile,
    daemon: new Daemon({ file: toolPath('rabbitmq-server'), args: ['-noinput'], env }, folder),
    companion: new Daemon({ file: toolPath('epmd'), args: [], env }, folder),
  };
}

function definitions(users: Users): object {
  return {
    vhosts: [{ name: '/' }],
    users: Object.entries(users).map(([name, password]) => ({ name, password, tags: 'administrator' })),
    permissions: Object.keys(users).map((user) => ({ user, vhost: '/', configure: '.*', write: '.*', read: '.*' })),
  };
}
