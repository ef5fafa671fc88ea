// For programs that start often, work hard or are measured: through tsx they start three times as slowly, and pay for
// its helpers in every closure.
import { symlinkSync } from 'node:fs';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { buildSync } from 'esbuild';
import { temporaryFolder } from './cleanup.js';

const root = fileURLToPath(new URL('../../..', import.meta.url));
const programs = new Map<string, string>();

/** Compiles a TypeScript program with the source, into a folder that can reach its packages. Returns the file for `node`. */
export function compileInto(outdir: string, script: string): string {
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
  return join(outdir, `${basename(script, '.ts')}.mjs`);
}

/** The same into a temporary folder, once for each process. */
export function compiled(script: string): string {
  const known = programs.get(script);
  if (known) return known;
  const outdir = temporaryFolder('program');
  symlinkSync(join(root, 'node_modules'), join(outdir, 'node_modules'));
  const program = compileInto(outdir, script);
  programs.set(script, program);
  return program;
}
