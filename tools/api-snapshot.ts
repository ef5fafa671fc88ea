// Keeps test/structure/api/ equal to the public declarations. `npm run api` rewrites it; with `--check` it only compares.
import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { CompilerState, Extractor, ExtractorConfig } from '@microsoft/api-extractor';

const root = fileURLToPath(new URL('..', import.meta.url));
const work = join(root, '.cache/api');
const snapshots = join(root, 'test/structure/api');
const manifest: { exports: Record<string, string | { default: string }> } = JSON.parse(
  readFileSync(join(root, 'package.json'), 'utf8'),
);

rmSync(work, { recursive: true, force: true });
execFileSync(
  join(root, 'node_modules/.bin/tsc'),
  ['-p', 'tsconfig.build.json', '--emitDeclarationOnly', '--outDir', join(work, 'dist')],
  {
    cwd: root,
    stdio: 'inherit',
  },
);
writeFileSync(join(work, 'package.json'), '{ "name": "patchbus", "type": "module" }');

const entries = Object.entries(manifest.exports).flatMap(([subpath, target]) => {
  const file = typeof target === 'string' ? target : target.default;
  return file.endsWith('.js')
    ? [{ name: subpath.slice(2) || 'patchbus', types: join(work, file.replace(/\.js$/, '.d.ts')) }]
    : [];
});

let compilerState: CompilerState | undefined;
const problems: string[] = [];
const listed = new Set<string>();
const reports = new Map<string, string>();
for (const { name, types } of entries) {
  const compilerOptions = { module: 'nodenext', target: 'es2022', types: ['node'], skipLibCheck: true };
  const config = ExtractorConfig.prepare({
    configObjectFullPath: undefined,
    packageJsonFullPath: join(work, 'package.json'),
    configObject: {
      projectFolder: work,
      mainEntryPointFilePath: types,
      newlineKind: 'lf',
      compiler: { overrideTsconfig: { compilerOptions, files: [types] } },
      apiReport: {
        enabled: true,
        reportFileName: name,
        reportFolder: work,
        reportTempFolder: work,
        includeForgottenExports: true,
      },
    },
  });
  compilerState ??= CompilerState.create(config, { additionalEntryPoints: entries.map((entry) => entry.types) });
  Extractor.invoke(config, {
    compilerState,
    localBuild: true,
    messageCallback: (message) => Object.assign(message, { handled: true }),
  });
  const report = readFileSync(join(work, `${name}.api.md`), 'utf8');
  for (const [, declaration] of report.matchAll(/@public \(undocumented\)\n(export .*)/g)) {
    problems.push(`${name} has no doc comment on: ${declaration}`);
  }
  const code = report.split('```')[1]?.replace(/^ts\n|^ *\/\/ (@public|\(undocumented|\(No @package).*\n/gm, '') ?? '';
  // A type that is referenced but not exported is listed once, under the first entry point that uses it.
  const declarations = code
    .trim()
    .split('\n\n')
    .filter((one) => one.startsWith('export') || !listed.has(one));
  for (const one of declarations) listed.add(one.replace(/^export /, ''));
  reports.set(`${name}.txt`, `${declarations.join('\n\n')}\n`);
}

if (!process.argv.includes('--check')) {
  rmSync(snapshots, { recursive: true, force: true });
  mkdirSync(snapshots);
  for (const [file, report] of reports) writeFileSync(join(snapshots, file), report);
}
const kept = new Map(readdirSync(snapshots).map((file) => [file, readFileSync(join(snapshots, file), 'utf8')]));
for (const file of new Set([...kept.keys(), ...reports.keys()])) {
  if (kept.get(file) !== reports.get(file))
    problems.push(`test/structure/api/${file} is out of date. Run "npm run api", and read the diff for breaks.`);
}
for (const problem of problems) console.error(problem);
process.exitCode = problems.length > 0 ? 1 : 0;
