import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const root = fileURLToPath(new URL('.', import.meta.url));

export default defineConfig({
  // Tests import the package by its public names and get the source, as tsconfig.json's `paths` do for tsx.
  resolve: {
    alias: [
      { find: /^patchbus$/, replacement: `${root}src/index.ts` },
      { find: /^patchbus\/adapter$/, replacement: `${root}src/adapter/index.ts` },
      {
        find: /^patchbus\/(conformance|gateway|outbox|jobs|schedule|services|pandino|otel|asyncapi)$/,
        replacement: `${root}$1/index.ts`,
      },
      { find: /^patchbus\/(.+)$/, replacement: `${root}adapters/$1/index.ts` },
    ],
  },
  test: {
    include: ['test/**/*.test.ts'],
    globalSetup: ['test/harness/global-setup.ts'],
    testTimeout: 60_000,
    hookTimeout: 120_000,
    // More than two cores have, since much of a broker test is waiting.
    maxWorkers: 3,
    expect: { poll: { timeout: 20_000, interval: 10 } },
  },
});
