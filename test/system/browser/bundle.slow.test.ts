import { execFileSync } from 'node:child_process';
import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { build } from 'esbuild';
import { describe, expect, it } from 'vitest';
import { temporaryFolder } from '../../support/harness/index.js';

// The package as it is installed, with none of its dependencies beside it: a bundle that wants one fails.
const project = temporaryFolder('bundle');
const installed = join(project, 'node_modules/patchbus');
execFileSync('node_modules/.bin/tsc', ['-p', 'tsconfig.build.json', '--noCheck', '--outDir', join(installed, 'dist')]);
copyFileSync('package.json', join(installed, 'package.json'));

async function bundle(contents) {
  const { outputFiles, metafile, warnings } = await build({
    stdin: { contents, resolveDir: project },
    absWorkingDir: project,
    platform: 'browser',
    format: 'esm',
    bundle: true,
    minify: true,
    write: false,
    metafile: true,
    logLevel: 'silent',
  });
  const [{ text }] = outputFiles;
  return { text, warnings, gzipped: gzipSync(text).length, ...Object.values(metafile.outputs)[0] };
}

describe('the browser entry', () => {
  it('bundles through the browser condition with no polyfill, no node: import and no client library', async () => {
    const { text, warnings, imports, inputs } = await bundle(`
      export * from 'patchbus';
      export * from 'patchbus/websocket';
      export * from 'patchbus/memory';`);
    expect([warnings, imports]).toEqual([[], []]);
    expect(Object.keys(inputs)).toContain(
      'node_modules/patchbus/dist/adapters/websocket/transport/browser-transport.js',
    );
    expect(text.match(/["']node:|[^.\w]process\.(env|nextTick)|[^.\w]Buffer\./g)).toBeNull();
  });

  it('exports what the Node entries do', async () => {
    for (const name of ['patchbus', 'patchbus/websocket']) {
      const { exports } = await bundle(`export * from '${name}';`);
      expect(exports.sort()).toEqual(Object.keys(await import(name)).sort());
    }
  });

  it('leaves out what a page does not import, and does not grow unnoticed', async () => {
    const whole = await bundle("export * from 'patchbus';");
    const typical = await bundle("export { connect } from 'patchbus';");
    const used = Object.entries(typical.inputs).filter(([, { bytesInOutput }]) => bytesInOutput > 0);
    expect(used.map(([path]) => path).filter((path) => /core\/(events|bridge|relay|routing)\//.test(path))).toEqual([]);
    expect(typical.gzipped).toBeLessThan(53_000);
    expect(whole.gzipped).toBeLessThan(68_000);
  });
});
