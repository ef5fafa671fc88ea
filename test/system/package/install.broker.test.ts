import { cp, mkdir, readdir, symlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterAll, describe, expect, it } from 'vitest';
import { requireTools, startMosquitto, temporaryFolder } from '../../support/harness/index.js';
import { root, run, start } from '../../support/processes.js';

const broker = await startMosquitto({ own: true });
const tools = await requireTools('mosquitto_sub', 'mosquitto_pub', 'mosquitto_rr');
afterAll(() => broker?.dispose());

/** The work tree as a fresh clone would have it, so that nothing built or installed here can help. */
async function freshCopy() {
  const folder = temporaryFolder('source');
  const files = await run('git', ['ls-files', '-z', '--cached', '--others', '--exclude-standard']);
  for (const file of files.split('\0').filter(Boolean)) {
    await cp(join(root, file), join(folder, file)).catch((error) => expect(error.code).toBe('ENOENT'));
  }
  return folder;
}

/** The package `node` holds that release's binary. */
const NEWEST_LTS = 'node@24';

const SOURCES = {
  async 'npm pack'() {
    const cwd = await freshCopy();
    await symlink(join(root, 'node_modules'), join(cwd, 'node_modules'));
    await run('npm', ['pack'], { cwd });
    const tarball = join(
      cwd,
      (await readdir(cwd)).find((name) => name.endsWith('.tgz')),
    );
    await run(join(root, 'node_modules/.bin/publint'), ['run', tarball, '--strict']);
    // It is ESM alone. Node 20.19 can require that, which attw's model of Node 16 does not know.
    await run(join(root, 'node_modules/.bin/attw'), [tarball, '--profile', 'esm-only', '--no-definitely-typed']);
    return tarball;
  },
  async 'a git URL'() {
    const cwd = await freshCopy();
    const identity = ['-c', 'user.name=test', '-c', 'user.email=test@example.invalid', '-c', 'commit.gpgsign=false'];
    for (const args of [['init'], ['add', '.'], [...identity, 'commit', '-m', 'test']]) await run('git', args, { cwd });
    return `git+${pathToFileURL(cwd)}`;
  },
};

async function mainJob(cwd, program, node = process.execPath) {
  const address = ['-h', broker.host, '-p', String(broker.port), '-V', '5'];
  const app = start(node, [program, broker.url], { cwd });
  await expect.poll(() => app.stdout + app.stderr).toBe('INVALID_OPTION function\nready\n');

  const subscriber = start('mosquitto_sub', [...address, '-t', 'orders/#', '-v', '-C', '1']);
  // It does not say when it has subscribed, so events are posted until one is printed.
  await expect.poll(() => app.child.stdin.write('post\n') && subscriber.stdout).toBe('orders/created {"id":7}\n');

  await run('mosquitto_pub', [...address, '-t', 'sensors/kitchen', '-m', '{"celsius":21.5}']);
  await expect.poll(() => app.stdout).toContain('sensors/kitchen {"celsius":21.5}\n');

  const asked = run('mosquitto_rr', [...address, '-t', 'math/add', '-e', 'answers', '-m', '{"a":1,"b":2}', '-W', '20']);
  expect(await asked).toBe('3\n');

  app.child.stdin.end();
  expect([await app.exited, app.stderr]).toEqual([0, '']);
}

describe.skipIf(!broker || !tools)('the package, installed in another folder', () => {
  it.each(Object.keys(SOURCES))(
    'from %s runs the main job through import and require, with types',
    async (source) => {
      const cwd = join(temporaryFolder('app'), 'app');
      await mkdir(cwd);
      await writeFile(join(cwd, 'package.json'), '{ "private": true }');
      await run('npm', ['install', '--prefer-offline', '--no-audit', await SOURCES[source](), '@types/node@20'], {
        cwd,
      });

      for (const name of ['app.mts', 'app.cts'])
        await cp(join(root, 'test/system/package/fixtures/main-job.ts'), join(cwd, name));
      const flags = ['--strict', '--module', 'nodenext', '--target', 'es2022', '--types', 'node', '--skipLibCheck'];
      await run(join(root, 'node_modules/.bin/tsc'), [...flags, 'app.mts', 'app.cts'], { cwd });
      for (const program of ['app.mjs', 'app.cjs']) await mainJob(cwd, program);
      if (source === 'npm pack') {
        await run('npm', ['install', '--prefer-offline', '--no-audit', NEWEST_LTS], { cwd });
        const node = join(cwd, 'node_modules/.bin/node');
        expect(await run(node, ['-p', 'process.release.lts'])).toMatch(/^[A-Z]/);
        for (const program of ['app.mjs', 'app.cjs']) await mainJob(cwd, program, node);
      }

      const published = run(join(cwd, 'node_modules/.bin/patchbus'), ['pub', broker.url, 'a', 'text'], { cwd });
      expect(await published).toBe('');

      const clients =
        'require("patchbus"); Object.keys(require.cache).filter((path) => !/node_modules.patchbus/.test(path))';
      expect(await run(process.execPath, ['-p', clients], { cwd })).toBe('[]\n');
    },
    300_000,
  );
});
