import { build } from 'esbuild';
import { expect, it } from 'vitest';

it('loads no code of WAMP or server-sent events until an option asks for it', async () => {
  const { metafile } = await build({
    entryPoints: ['src/gateway/index.ts'],
    platform: 'node',
    packages: 'external',
    bundle: true,
    write: false,
    metafile: true,
  });
  const optional = (path) => /^src\/gateway\/protocols\/(wamp|sse)\//.test(path);
  const waysIn = Object.entries(metafile.inputs)
    .filter(([path]) => !optional(path))
    .flatMap(([, { imports }]) => imports.filter(({ path }) => optional(path)));
  expect(waysIn.map(({ kind }) => kind)).toEqual(['dynamic-import', 'dynamic-import']);
});
