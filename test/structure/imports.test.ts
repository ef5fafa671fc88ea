import { readFileSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { dirname, join, normalize } from 'node:path';
import { expect, it } from 'vitest';
import { root } from '../support/processes.js';

const read = (file) => readFileSync(join(root, file), 'utf8');
const folders = JSON.parse(read('tsconfig.build.json')).include;
const listings = await Promise.all(folders.map((folder) => readdir(join(root, folder), { recursive: true })));
const files = listings.flatMap((names, index) =>
  names.filter((name) => name.endsWith('.ts')).map((name) => join(folders[index], name)),
);

/** What each shipped file imports, types and dynamic imports included: a file of ours, or a package's name. */
const imports = new Map(
  files.map((file) => {
    const code = read(file).replace(/\/\*\*.*?\*\//gs, '');
    const specifiers = [...code.matchAll(/(?:^(?:import|export|\})[^'\n]*from |\bimport\(|^import )'([^']+)'/gm)].map(
      ([, one]) => one,
    );
    const resolve = (one) => (one.startsWith('.') ? normalize(join(dirname(file), one)).replace(/\.js$/, '.ts') : one);
    return [file, specifiers.map(resolve)];
  }),
);

const edgesFrom = (prefix) =>
  [...imports].flatMap(([file, targets]) => (file.startsWith(prefix) ? targets.map((to) => [file, to]) : []));

it('the core imports nothing outside itself: no package, nothing of Node and no adapter', () => {
  expect(edgesFrom('src/core/').filter(([, to]) => !to.startsWith('src/core/'))).toEqual([]);
});

it('an adapter sees only the contract, and no other adapter', () => {
  const isAllowed = (file, to) =>
    !imports.has(to) ||
    to === 'src/core/adapter/index.ts' ||
    to.startsWith('src/core/async/') ||
    to.startsWith('adapters/shared/') ||
    to.startsWith(`adapters/${file.split('/')[1]}/`);
  expect(edgesFrom('adapters/').filter(([file, to]) => !isAllowed(file, to))).toEqual([]);
});

it('there is no import cycle, not even of types', () => {
  const [done, cycles] = [new Set(), []];
  const visit = (file, path) => {
    if (path.includes(file)) cycles.push([...path.slice(path.indexOf(file)), file].join(' > '));
    else if (!done.has(file)) for (const to of imports.get(file) ?? []) visit(to, [...path, file]);
    done.add(file);
  };
  for (const file of files) visit(file, []);
  expect(cycles).toEqual([]);
});
