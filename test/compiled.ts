import { symlinkSync } from 'node:fs';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { buildSync } from 'esbuild';
import { temporaryFolder } from './harness/index.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const programs = new Map();

/**
 * The path of a TypeScript program, compiled with the source, for plain `node` to run. It is for programs that start
 * often or work hard: through tsx they start three times as slowly, and pay for its helpers in every closure.
 */
export function compiled(script) {
  if (programs.has(script)) return programs.get(script);
  const outdir = temporaryFolder('program');
  symlinkSync(join(root, 'node_modules'), join(outdir, 'node_modules'));
  buildSync({
    entryPoints: [join(root, script)],
    outdir,
    outExtension: { '.js': '.mjs' },
    tsconfig: join(root, 'tsconfig.json'),
    bundle: true,
    splitting: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
    target: 'node20',
  });
  programs.set(script, join(outdir, `${basename(script, '.ts')}.mjs`));
  return programs.get(script);
}
