import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { defineConfig, type TestUserConfig } from 'vitest/config';
import { TIER_VARIABLE, type Tier } from './test/support/harness/tiers.js';

const manifest = JSON.parse(readFileSync(new URL('package.json', import.meta.url), 'utf8'));

// Tests import the package by its public names and get the source, as tsconfig.json's `paths` do for tsx.
const alias = Object.entries<string | { default: string }>(manifest.exports).map(([subpath, target]) => {
  const source = (typeof target === 'string' ? target : target.default).replace(/dist\/(.*)\.js$/, '$1.ts');
  return {
    find: new RegExp(`^patchbus${subpath.slice(1)}$`),
    replacement: fileURLToPath(new URL(source, import.meta.url)),
  };
});

const BROKER = 'test/**/*.broker.test.ts';
const SLOW = 'test/**/*.slow.test.ts';

/** The harness reads the variable, and refuses a broker or a tool to a tier that may not have one. */
export const project = (name: Tier, options: TestUserConfig) => ({
  resolve: { alias },
  test: {
    name,
    env: { [TIER_VARIABLE]: name },
    testTimeout: 60_000,
    hookTimeout: 120_000,
    expect: { poll: { timeout: 20_000, interval: 10 } },
    ...options,
  },
});

export default defineConfig({
  test: {
    projects: [
      project('broker', { include: [BROKER] }),
      project('slow', { include: [SLOW] }),
      // Unit files share their workers' modules: loading the source again for each file would double the time.
      project('unit', { include: ['test/**/*.test.ts'], exclude: [BROKER, SLOW], isolate: false }),
    ],
    globalSetup: ['test/support/harness/global-setup.ts'],
    // More workers than a two-core machine has cores, since a broker test spends much of its time waiting.
    maxWorkers: 3,
  },
});
