import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { mkdir, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { documentedCapabilities } from '../../support/capability-table.js';
import { root, start, startScript } from '../../support/processes.js';

const pages = [
  'README.md',
  ...readdirSync(join(root, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const read = (file) => readFileSync(join(root, file), 'utf8');
const snippetsOf = (page) =>
  [...read(page).matchAll(/^```(?:ts|js)\n(.*?)^```/gms)].map((match) => ({ code: match[1], at: match.index }));

async function emptyFolder(name) {
  const folder = join(root, '.cache', name);
  await rm(folder, { recursive: true, force: true });
  await mkdir(folder, { recursive: true });
  return folder;
}

it('every sample of code in the README and the docs compiles', async () => {
  const folder = await emptyFolder('snippets');
  for (const page of pages) {
    for (const { code, at } of snippetsOf(page)) {
      // Padded, so that an error's line number is the page's.
      const padding = '\n'.repeat(read(page).slice(0, at).split('\n').length);
      const located = code
        .replace("from '../../support/", "from '../../test/support/")
        .replace("from './hub", "from '../../examples/adapter/hub");
      await writeFile(
        join(folder, `${page.replace('docs/', '')}.${padding.length}.ts`),
        `${padding}${located}\nexport {};\n`,
      );
    }
  }
  const compilerOptions = { noUnusedLocals: false, noUnusedParameters: false, lib: ['esnext', 'dom'] };
  const config = {
    extends: '../../tsconfig.json',
    compilerOptions,
    include: ['.', '../../test/structure/docs/surroundings.d.ts'],
  };
  await writeFile(join(folder, 'tsconfig.json'), JSON.stringify(config));
  const tsc = start('node_modules/.bin/tsc', ['-p', folder]);
  expect([await tsc.exited, tsc.stdout]).toEqual([0, '']);
}, 120_000);

it("the README's first example runs as it stands", async () => {
  const file = join(await emptyFolder('readme'), 'example.ts');
  await writeFile(file, snippetsOf('README.md')[0].code);
  const example = startScript(file);
  expect([await example.exited, example.stdout, example.stderr]).toEqual([0, 'orders/eu/created { id: 7 }\n3\n', '']);
});

it("the README's capability table agrees with the full one", () => {
  const [head, , ...rows] = /^\| Capability.*?\n\n/ms
    .exec(read('README.md'))[0]
    .trim()
    .split('\n')
    .map((line) => line.split('|').slice(1, -1));
  for (const [index, column] of head.entries()) {
    if (index === 0) continue;
    const said = rows.flatMap((cells) => cells[0].match(/\w+/g).map((name) => [name, cells[index].trim() === 'yes']));
    expect(documentedCapabilities(column.trim())).toMatchObject(Object.fromEntries(said));
  }
});

it('every link between pages leads to a file and a heading, and the README lists every page', () => {
  const slug = (heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-');
  const broken = pages.flatMap((page) =>
    [
      ...read(page)
        .replace(/^```.*?^```/gms, '')
        .matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g),
    ].flatMap(([link, path, anchor]) => {
      const target = path ? join(dirname(page), path) : page;
      if (!existsSync(join(root, target))) return [`${page}: ${link}`];
      const headings = anchor ? [...read(target).matchAll(/^#+ (.*)/gm)].map(([, text]) => slug(text)) : [''];
      return headings.includes(anchor) ? [] : [`${page}: ${link}`];
    }),
  );
  expect(broken).toEqual([]);
  expect(pages.slice(1).filter((page) => !read('README.md').includes(`(${page})`))).toEqual([]);
});
