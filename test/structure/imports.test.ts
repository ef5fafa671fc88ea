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
const unique = (names) => [...new Set(names)].sort();
const BUS = 'src/core/bus/';

it('the core imports nothing outside itself: no package, nothing of Node and no adapter', () => {
  expect(edgesFrom('src/core/').filter(([, to]) => !to.startsWith('src/core/'))).toEqual([]);
});

it('only the extension and the entry points import from the bus', () => {
  const inward = edgesFrom('').filter(([file, to]) => to.startsWith(BUS) && !file.startsWith(BUS));
  expect(unique(inward.map(([file]) => file))).toEqual([
    'src/browser.ts',
    'src/connect.ts',
    'src/core/extension.ts',
    'src/exports.ts',
  ]);
});

it('the bus imports no layer, and does not speak of redrives or relays', () => {
  const outward = edgesFrom(BUS).filter(([, to]) => /^src\/core\/(bridge|relay|routing|events)\//.test(to));
  expect(outward).toEqual([]);
  const own = files.filter((file) => file.startsWith(BUS));
  expect(own).toContain(`${BUS}message-bus.ts`);
  expect(own.filter((file) => /redriv|relay/i.test(read(file)))).toEqual([]);
});

it('the bridge and the relay share only what is in routing/', () => {
  const [bridge, relay] = ['src/core/bridge/', 'src/core/relay/'];
  expect(edgesFrom(bridge).filter(([, to]) => to.startsWith(relay))).toEqual([]);
  expect(edgesFrom(relay).filter(([, to]) => to.startsWith(bridge))).toEqual([]);
});

it('the gateway imports from the adapters only the WebSocket protocol and what they all share', () => {
  const used = edgesFrom('src/gateway/').filter(([, to]) => to.startsWith('adapters/'));
  expect(unique(used.map(([, to]) => dirname(to)))).toEqual(['adapters/shared', 'adapters/websocket/protocol']);
});

it('an adapter imports only the contract and the tools in async/, and no other adapter', () => {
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
