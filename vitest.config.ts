import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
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
const tier = (name: Tier, include: string, exclude: string[] = []) => ({
  extends: true as const,
  test: { name, include: [include], exclude, env: { [TIER_VARIABLE]: name } },
});

export default defineConfig({
  resolve: { alias },
  test: {
    projects: [tier('broker', BROKER), tier('slow', SLOW), tier('unit', 'test/**/*.test.ts', [BROKER, SLOW])],
    globalSetup: ['test/support/harness/global-setup.ts'],
    testTimeout: 60_000,
    hookTimeout: 120_000,
    // More workers than a two-core machine has cores, since a broker test spends much of its time waiting.
    maxWorkers: 3,
    expect: { poll: { timeout: 20_000, interval: 10 } },
  },
});
