import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { cacheFolder, installingIsAllowed, runInstaller } from './install.js';
import { Unavailable } from './skips.js';
import { provideTools, toolPath } from './tools.js';

/** A small heap and a quick start, which cost throughput. */
export const QUICK_START = ['-Xms128m', '-Xmx512m', '-XX:+UseSerialGC', '-XX:TieredStopAtLevel=1'];

/** What every broker's JVM is given, besides its heap and compiler settings. */
export function javaArguments(folder: string, classPath: string): string[] {
  return [
    // These two keep the JVM from leaving files in the system's temporary folder.
    '-XX:-UsePerfData',
    `-Djava.io.tmpdir=${folder}`,
    '-Djava.net.preferIPv4Stack=true',
    '-Dorg.slf4j.simpleLogger.showDateTime=true',
    '-Dorg.slf4j.simpleLogger.dateTimeFormat=HH:mm:ss.SSS',
    ...['-cp', classPath],
  ];
}

/** The class path of a broker and its Java client, fetched on first use. Throws `Unavailable` without it. */
export async function provideJars(name: 'Kafka' | 'Artemis'): Promise<string> {
  await provideTools('java');
  const major = /version "(\d+)/.exec(spawnSync(toolPath('java'), ['-version'], { encoding: 'utf8' }).stderr)?.[1];
  if (!(Number(major) >= 17)) {
    throw new Unavailable('the java on the PATH is not version 17 or later.', 'sudo apt-get install openjdk-17-jdk');
  }

  const pom = fileURLToPath(new URL(`${name.toLowerCase()}-pom.xml`, import.meta.url));
  const folder = join(
    cacheFolder(),
    `${name.toLowerCase()}-${createHash('sha256').update(readFileSync(pom)).digest('hex').slice(0, 12)}`,
  );
  if (!existsSync(folder)) {
    const script = fileURLToPath(new URL('fetch-jars.sh', import.meta.url));
    const unavailable = (why: string) => new Unavailable(why, `sh '${script}' '${folder}' '${pom}' ${name} 3>&2`);
    if (!installingIsAllowed()) throw unavailable('its jars have not been fetched.');
    await provideTools('mvn');
    await runInstaller('fetch-jars.sh', [folder, pom, name]).catch((error: Error) => {
      throw unavailable(`Maven could not fetch it:\n${error.message}`);
    });
  }
  return join(folder, '*');
}

export type Properties = Record<string, string | number | boolean>;

/** Java reads the file as Latin-1, with backslash escapes. */
export function propertiesText(properties: Properties): string {
  const escaped = (character: string) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return Object.entries(properties)
    .map(([name, value]) => `${`${name}=${value}`.replace(/[^ -~]|\\/g, escaped)}\n`)
    .join('');
}
