import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { temporaryFolder } from '../index.js';
import { packagesSettled } from '../install.js';
import { findProgram } from '../programs.js';
import { fixture, runNode } from './child.js';

/** A folder that stands in for the system: package commands that log their calls there, and a service policy. */
function system({ failing = false } = {}) {
  const folder = temporaryFolder();
  const policy = join(folder, 'policy-rc.d');
  const command = (name, script) => writeFileSync(join(folder, name), `#!/bin/sh\n${script}\n`, { mode: 0o755 });
  command('dpkg-query', `[ "$4" = mosquitto ] && [ -e '${folder}/done' ] && printf installed`);
  command('update-rc.d', `echo "$*" >>'${folder}/calls'`);
  command(
    'apt-get',
    `[ "$1" = install ] || exit 0
    ${failing ? 'echo "E: Unable to locate package"; exit 100' : ''}
    '${policy}' mosquitto start
    echo "install, policy says $?" >>'${folder}/calls'
    # Long enough for a second installer to run into this one.
    sleep 1
    touch '${folder}/done'`,
  );
  const env = { PATH: `${folder}:${process.env.PATH}`, XDG_CACHE_HOME: folder };
  return {
    folder,
    policy,
    install: () => runNode(fixture('install', policy, 'mosquitto'), env),
    calls: () => readFileSync(join(folder, 'calls'), 'utf8'),
  };
}

describe.skipIf(!findProgram('flock'))('installing packages', () => {
  it('happens and is announced once when two processes ask, and neither starts nor enables the service', async () => {
    const { install, calls, policy } = system();
    const results = await Promise.all([install(), install()]);
    expect(results.map(({ code }) => code)).toEqual([0, 0]);
    expect(results.map(({ stderr }) => stderr).join('')).toBe(
      'The test harness is installing Debian packages: mosquitto\n',
    );
    expect(calls()).toBe('install, policy says 101\nmosquitto disable\n');
    expect(existsSync(policy)).toBe(false);
  });

  it('makes a process wait if it finds the program while it is still being installed', async () => {
    const { install, folder } = system();
    vi.stubEnv('XDG_CACHE_HOME', folder);
    onTestFinished(() => void vi.unstubAllEnvs());
    const installing = install();
    await expect.poll(() => existsSync(join(folder, 'calls'))).toBe(true);
    await packagesSettled();
    expect(existsSync(join(folder, 'done'))).toBe(true);
    await installing;
  });

  it("reports what apt said, and puts the administrator's policy back", async () => {
    const { install, policy } = system({ failing: true });
    writeFileSync(policy, 'their own');
    const { code, stderr } = await install();
    expect(code).toBe(1);
    expect(stderr).toContain('E: Unable to locate package');
    expect(readFileSync(policy, 'utf8')).toBe('their own');
  });
});
