import { spawnSync } from 'node:child_process';
import { canInstallPackages, installPackages, packagesSettled } from './install.js';
import { findProgram } from './programs.js';
import { orSkip, Unavailable } from './skips.js';
import { requireTier } from './tiers.js';

interface Source {
  readonly debianPackage: string;
  find(): string | undefined;
}

const program = (debianPackage: string, name: string, ...folders: string[]): Source => ({
  debianPackage,
  find: () => findProgram(name, ...folders),
});

const TOOLS = {
  'amqp-tools': program('amqp-tools', 'amqp-publish'),
  chromium: program('chromium', 'chromium'),
  'docker-compose': program('docker-compose', 'docker-compose'),
  epmd: program('erlang-base', 'epmd'),
  java: program('default-jdk-headless', 'java'),
  javac: program('default-jdk-headless', 'javac'),
  kcat: program('kcat', 'kcat'),
  mosquitto: program('mosquitto', 'mosquitto', '/usr/sbin'),
  mosquitto_passwd: program('mosquitto', 'mosquitto_passwd'),
  mosquitto_pub: program('mosquitto-clients', 'mosquitto_pub'),
  mosquitto_rr: program('mosquitto-clients', 'mosquitto_rr'),
  mosquitto_sub: program('mosquitto-clients', 'mosquitto_sub'),
  mvn: program('maven', 'mvn'),
  openssl: program('openssl', 'openssl'),
  'python3-pika': {
    debianPackage: 'python3-pika',
    // The first python3 on the PATH may be one that does not see Debian's modules.
    find: () =>
      [findProgram('python3'), '/usr/bin/python3'].find(
        (python) => python && spawnSync(python, ['-c', 'import pika']).status === 0,
      ),
  },
  // What Debian puts on the PATH is a wrapper that switches to the system's user and data folder.
  'rabbitmq-server': program('rabbitmq-server', 'rabbitmq-server', '/usr/lib/rabbitmq/bin'),
  ss: program('iproute2', 'ss'),
} satisfies Record<string, Source>;

export type Tool = keyof typeof TOOLS;

function sourceOf(tool: Tool): Source {
  requireTier('slow', tool);
  if (Object.hasOwn(TOOLS, tool)) return TOOLS[tool];
  throw new Error(`The test harness knows no tool "${tool}". It knows ${Object.keys(TOOLS).join(', ')}.`);
}

/** Installs those of the tools that are missing, or throws `Unavailable`. */
export async function provideTools(...tools: Tool[]): Promise<void> {
  const missing = tools.filter((tool) => !sourceOf(tool).find());
  if (missing.length === 0) return canInstallPackages() ? packagesSettled() : undefined;
  const packages = [...new Set(missing.map((tool) => sourceOf(tool).debianPackage))];
  const unavailable = (why: string) => new Unavailable(why, `sudo apt-get install ${packages.join(' ')}`);
  if (!canInstallPackages()) throw unavailable(`could not find ${missing.join(', ')}.`);
  await installPackages(packages).catch((error: Error) => {
    throw unavailable(`installing ${packages.join(', ')} failed:\n${error.message}`);
  });
  const absent = missing.filter((tool) => !sourceOf(tool).find());
  if (absent.length > 0) throw unavailable(`could not find ${absent.join(', ')} on the PATH, even once installed.`);
}

/** Whether the tools are there, after installing what can be installed. Under CI=true it rejects instead of returning false. */
export async function requireTools(...tools: Tool[]): Promise<boolean> {
  return (await orSkip(tools.join(', '), () => provideTools(...tools).then(() => true))) ?? false;
}

/** The program to run for a tool; for `python3-pika`, the Python that can import it. */
export function toolPath(tool: Tool): string {
  const path = sourceOf(tool).find();
  if (!path)
    throw new Error(`Could not find ${tool}: call requireTools('${tool}') first, and skip if it returns false.`);
  return path;
}
