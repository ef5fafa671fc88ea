import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { cacheFolder, installingIsAllowed, runInstaller } from './install.js';
import { Unavailable } from './skips.js';
import { provideTools, toolPath } from './tools.js';

const POM = fileURLToPath(new URL('kafka-pom.xml', import.meta.url));

/** The class path of Kafka's broker and Java client, fetched on first use. Throws `Unavailable` without it. */
export async function provideKafka(): Promise<string> {
  await provideTools('java');
  const major = /version "(\d+)/.exec(spawnSync(toolPath('java'), ['-version'], { encoding: 'utf8' }).stderr)?.[1];
  if (!(Number(major) >= 17)) {
    throw new Unavailable('the java on the PATH is not version 17 or later.', 'sudo apt-get install openjdk-17-jdk');
  }

  const folder = join(
    cacheFolder(),
    `kafka-${createHash('sha256').update(readFileSync(POM)).digest('hex').slice(0, 12)}`,
  );
  if (!existsSync(folder)) {
    const script = fileURLToPath(new URL('fetch-kafka.sh', import.meta.url));
    const unavailable = (why: string) => new Unavailable(why, `sh '${script}' '${folder}' 3>&2`);
    if (!installingIsAllowed()) throw unavailable('its jars have not been fetched.');
    await provideTools('mvn');
    await runInstaller('fetch-kafka.sh', [folder]).catch((error: Error) => {
      throw unavailable(`Maven could not fetch it:\n${error.message}`);
    });
  }
  return join(folder, '*');
}
