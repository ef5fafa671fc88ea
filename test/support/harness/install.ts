import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, existsSync, mkdirSync, openSync, readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { temporaryFolder } from './cleanup.js';
import { findProgram, lastLines } from './programs.js';
import { requireTier } from './tiers.js';

const PACKAGE_INSTALLER = 'install-packages.sh';

/** Where downloads and locks are kept between runs. */
export function cacheFolder(): string {
  const folder = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'patchbus');
  mkdirSync(folder, { recursive: true });
  return folder;
}

export function installingIsAllowed(): boolean {
  return process.env.PATCHBUS_TEST_INSTALL !== 'false';
}

export function canInstallPackages(): boolean {
  return installingIsAllowed() && process.getuid?.() === 0 && existsSync('/etc/debian_version');
}

/** @param policyFile The program that Debian's packages ask before they start a service. */
export function installPackages(packages: readonly string[], policyFile = '/usr/sbin/policy-rc.d'): Promise<void> {
  return runInstaller(PACKAGE_INSTALLER, [policyFile, ...packages]);
}

/** Waits for any process that is installing packages: a program is on the disk well before it can run. */
export async function packagesSettled(): Promise<void> {
  const flock = findProgram('flock');
  if (flock)
    await once(spawn(flock, ['--shared', lockFile(PACKAGE_INSTALLER), '/bin/true'], { stdio: 'ignore' }), 'exit');
}

function lockFile(script: string): string {
  return join(cacheFolder(), `${script}.lock`);
}

/**
 * Runs one of the scripts beside this file, one process at a time wherever `flock` exists. There is no time limit,
 * and an interrupted test run leaves the script to finish: stopping it halfway would leave dpkg in need of repair.
 * What it writes to descriptor 3 is shown to the user; the rest only if it fails.
 */
export async function runInstaller(script: string, args: readonly string[]): Promise<void> {
  requireTier('slow', script);
  const flock = findProgram('flock');
  const lock = flock ? [flock, '--close', lockFile(script)] : [];
  const [file = '', ...rest] = [...lock, '/bin/sh', fileURLToPath(new URL(script, import.meta.url)), ...args];
  const logFile = join(temporaryFolder('install'), 'output');
  const log = openSync(logFile, 'a');
  const child = spawn(file, rest, { detached: true, stdio: ['ignore', log, log, 'pipe'] });
  closeSync(log);
  child.stdio[3]?.on('data', (text) => process.stderr.write(text));
  const [code] = await once(child, 'close');
  if (code !== 0) throw new Error(lastLines(readFileSync(logFile, 'utf8'), 8));
}
