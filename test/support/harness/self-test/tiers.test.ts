import { readdirSync, readFileSync } from 'node:fs';
import { afterEach, expect, it, vi } from 'vitest';
import { certificates, requireTools, startArtemis, startKafka, startMosquitto, startRabbitMq } from '../index.js';
import { requireTier, TIER_VARIABLE } from '../tiers.js';

afterEach(() => vi.unstubAllEnvs());

it.each([startMosquitto, startRabbitMq, startKafka, startArtemis])('refuses $name to a unit test', async (start) => {
  await expect(start()).rejects.toThrow(/unit tier cannot use .* \*\.broker\.test\.ts/);
});

it('refuses a tool to a unit test, even one that is installed', async () => {
  await expect(requireTools('java')).rejects.toThrow('cannot use java. Name its file *.slow.test.ts.');
  expect(certificates).toThrow('cannot use openssl');
});

it('allows a slow test a tool, but no broker', () => {
  vi.stubEnv(TIER_VARIABLE, 'slow');
  expect(() => requireTier('slow', 'java')).not.toThrow();
  expect(() => requireTier('broker', 'Kafka')).toThrow('slow tier cannot use Kafka');
});

it.each(['broker', undefined])('allows both where the tier is %s', (tier) => {
  vi.stubEnv(TIER_VARIABLE, tier);
  for (const needed of ['slow', 'broker']) expect(() => requireTier(needed, 'anything')).not.toThrow();
});

it('keeps module mocks out of the unit tier, whose files share their modules', () => {
  const files = readdirSync('test', { recursive: true }).filter((file) => /(?<!\.broker|\.slow)\.test\.ts$/.test(file));
  const mocks = (file) => /\bvi\.(mock|doMock|resetModules)\(/.test(readFileSync(`test/${file}`, 'utf8'));
  expect(files.length).toBeGreaterThan(0);
  expect(files.filter(mocks)).toEqual([]);
});
