import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const manifest = JSON.parse(readFileSync(new URL('package.json', import.meta.url), 'utf8'));

// Tests import the package by its public names and get the source, as tsconfig.json's `paths` do for tsx.
const alias = Object.entries<string | { default: string }>(manifest.exports).map(([subpath, target]) => {
  const source = (typeof target === 'string' ? target : target.default).replace(/dist\/(.*)\.js$/, '$1.ts');
  return {
    find: new RegExp(`^patchbus${subpath.slice(1)}$`),
    replacement: fileURLToPath(new URL(source, import.meta.url)),
  };
});

export default defineConfig({
  resolve: { alias },
  test: {
    include: ['test/**/*.test.ts'],
    globalSetup: ['test/support/harness/global-setup.ts'],
    testTimeout: 60_000,
    hookTimeout: 120_000,
    // More than two cores have, since much of a broker test is waiting.
    maxWorkers: 3,
    expect: { poll: { timeout: 20_000, interval: 10 } },
  },
});
