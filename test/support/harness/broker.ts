import { rm } from 'node:fs/promises';
import { Mutex } from '../../../src/core/async/mutex.js';
import { parseBrokerUrl } from '../../../src/core/options/broker-url.js';
import { temporaryFolder } from './cleanup.js';
import { dockerAnswers, startContainer } from './containers.js';
import type { Daemon } from './daemon.js';
import { answers, LOOPBACK, Ports } from './ports.js';
import { lastLines } from './programs.js';
import { whileProgressing } from './progress.js';
import { orSkip } from './skips.js';
import { requireTier } from './tiers.js';

/** How long a broker that is starting may log nothing before it counts as hung. */
const START_PATIENCE = 180_000;

export interface BrokerOptions {
  /**
   * Asks for a process started for this caller: never the environment's broker, never a container. Set it to stop
   * the broker or to look into it. Any other option implies it.
   */
  readonly own?: boolean;
}

/** Passwords by user name. The first user is the one in the broker's URLs. */
export type Users = Readonly<Record<string, string>>;

export interface Broker<Listener extends string = string> {
  readonly source: 'environment' | 'container' | 'process';
  /** The plain listener's URL. `host` and `port` are that listener's too. */
  readonly url: string;
  readonly host: string;
  readonly port: number;
  /** The URL of each listener that was asked for. */
  readonly urls: Readonly<Partial<Record<Listener, string>>>;
  /** Whether it can be stopped and started: false for a URL from the environment. */
  readonly controllable: boolean;
  /** The process id, while a broker that is a process runs. */
  readonly pid: number | undefined;
  /** What the process has printed, over all its starts. */
  log(): string;
  /** Shuts it down gracefully. */
  stop(): Promise<void>;
  /** Ends it with SIGKILL. */
  kill(): Promise<void>;
  /** Starts it on the same ports and data, and waits until it serves. */
  start(): Promise<void>;
  restart(): Promise<void>;
  /** Ends it for good and removes its data. The environment's broker is left as it is. */
  dispose(): Promise<void>;
}

/** What differs between one broker and another. */
export interface BrokerKind<Node extends Prepared = Prepared> {
  readonly name: string;
  /** The environment variable that may hold a URL. */
  readonly variable: string;
  /** The default port of each scheme that such a URL may have. */
  readonly defaultPorts: Readonly<Record<string, number>>;
  /** Its name in docker-compose.yml. */
  readonly service: string;
  containerUrl(port: number): string;
  /** A first message of the protocol, which the broker answers only once it serves. */
  readonly greeting: Uint8Array;
  /** Installs and configures a process without starting it. */
  prepare(folder: string, ports: Ports): Promise<Node>;
}

export interface Prepared {
  /** The plain listener comes first. */
  readonly urls: Readonly<Record<string, string>>;
  readonly daemon: Daemon;
  /** A process that the broker needs, which runs across its restarts. */
  readonly companion?: Daemon;
}

export interface Found<Node> {
  readonly broker: Broker;
  /** What `prepare` returned, if the broker is a process. */
  readonly node?: Node;
}

type Controls = Pick<Broker, 'start' | 'stop' | 'kill'>;

export function loopbackUrl(scheme: string, port: number, users: Users = {}): string {
  const [first] = Object.entries(users);
  return `${scheme}://${first ? `${first.map(encodeURIComponent).join(':')}@` : ''}${LOOPBACK}:${port}`;
}

/** The environment's broker, else a container, else a process; `undefined` if none is available. */
export async function findBroker<Node extends Prepared>(
  kind: BrokerKind<Node>,
  options: BrokerOptions,
): Promise<Found<Node> | undefined> {
  requireTier('broker', kind.name);
  const own = Object.values(options).some(Boolean);
  const url = process.env[kind.variable];
  if (!own && url) return { broker: await fromEnvironment(kind, url) };
  if (!own && (await dockerAnswers())) return { broker: await inContainer(kind) };
  return orSkip(own ? `a ${kind.name} process of its own` : kind.name, () => asProcess(kind));
}

async function fromEnvironment(kind: BrokerKind, url: string): Promise<Broker> {
  const broker = assemble(kind, 'environment', { [parseBrokerUrl(url).scheme]: url });
  if (await answers(broker.host, broker.port)) return broker;
  throw new Error(`Nothing answers at ${parseBrokerUrl(url).safe}. Start that broker, or unset ${kind.variable}.`);
}

async function inContainer(kind: BrokerKind): Promise<Broker> {
  const ports = new Ports();
  const url = kind.containerUrl(await ports.reserve());
  const urls = { [parseBrokerUrl(url).scheme]: url };
  const container = await startContainer(kind.service, addressOf(kind, url).port);
  const start = () => container.start().then(() => untilServing(kind, urls));
  await start();
  const remove = () => container.remove().finally(() => ports.release());
  return assemble(kind, 'container', urls, { ...container, start, remove });
}

async function asProcess<Node extends Prepared>(kind: BrokerKind<Node>): Promise<Found<Node>> {
  const ports = new Ports();
  const folder = temporaryFolder(kind.service);
  let prepared: Node | undefined;
  const remove = async (): Promise<void> => {
    await prepared?.daemon.kill();
    await prepared?.companion?.kill();
    ports.release();
    await rm(folder, { recursive: true, force: true, maxRetries: 5 });
  };
  try {
    prepared = await kind.prepare(folder, ports);
    const { urls, daemon, companion } = prepared;
    const start = async (): Promise<void> => {
      await companion?.start();
      await daemon.start();
      await untilServing(kind, urls, daemon);
    };
    await start();
    const controls = { start, stop: () => daemon.stop(), kill: () => daemon.kill(), remove };
    return { broker: assemble(kind, 'process', urls, controls, daemon), node: prepared };
  } catch (error) {
    await remove();
    throw error;
  }
}

async function untilServing(kind: BrokerKind, urls: Prepared['urls'], daemon?: Daemon): Promise<void> {
  const exited = (): boolean => daemon !== undefined && daemon.pid === undefined;
  for (const [index, url] of Object.values(urls).entries()) {
    const { host, port } = addressOf(kind, url);
    const over = () => exited() || answers(host, port, index === 0 ? kind.greeting : undefined);
    if ((await whileProgressing(over, () => daemon?.logSize, START_PATIENCE)) && !exited()) continue;
    const log = daemon ? ` Its log ends:\n${lastLines(daemon.log(), 40)}` : '';
    throw new Error(`${kind.name} ${exited() ? 'exited' : 'hung'} while starting.${log}`);
  }
}

function addressOf(kind: BrokerKind, url: string): { host: string; port: number } {
  const { scheme, hosts } = parseBrokerUrl(url, Object.keys(kind.defaultPorts));
  return { host: hosts[0]?.host ?? 'localhost', port: hosts[0]?.port ?? (kind.defaultPorts[scheme] as number) };
}

/** The error for a call that needs a broker process, made on a container or on the environment's broker. */
export function notOwn(what: string): Error {
  return new Error(`${what} needs a broker process of the test's own: start it with { own: true }.`);
}

function assemble(
  kind: BrokerKind,
  source: Broker['source'],
  urls: Prepared['urls'],
  controls?: Controls & { remove(): Promise<void> },
  daemon?: Daemon,
): Broker {
  const url = Object.values(urls)[0] as string;
  let disposal: Promise<void> | undefined;
  // Calls run one at a time, so that a restart in progress cannot bring a broker back after its disposal.
  const mutex = new Mutex();
  const control = async (name: string, ...steps: (keyof Controls)[]): Promise<void> => {
    if (!controls) throw notOwn(`${name}()`);
    if (disposal) throw new Error(`Cannot ${name} a ${kind.name} that has been disposed of.`);
    await mutex.run(async () => {
      for (const step of steps) await controls[step]();
    });
  };
  return {
    source,
    url,
    urls,
    ...addressOf(kind, url),
    controllable: controls !== undefined,
    get pid() {
      return daemon?.pid;
    },
    log() {
      if (!daemon) throw notOwn('log()');
      return daemon.log();
    },
    stop: () => control('stop', 'stop'),
    kill: () => control('kill', 'kill'),
    start: () => control('start', 'start'),
    restart: () => control('restart', 'stop', 'start'),
    dispose() {
      disposal ??= mutex.run(async () => controls?.remove());
      return disposal;
    },
  };
}
