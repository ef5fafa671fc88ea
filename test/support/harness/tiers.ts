/** A test file's name decides its tier, and vitest.config.ts has one project for each. */
export type Tier = 'unit' | 'slow' | 'broker';

/** Holds the tier of the running test file. It is unset in a script, which may have anything. */
export const TIER_VARIABLE = 'PATCHBUS_TEST_TIER';

/** Throws if the running test file's tier may not have `what`. A tool needs `slow` or `broker`; a broker needs `broker`. */
export function requireTier(needed: 'slow' | 'broker', what: string): void {
  const tier = process.env[TIER_VARIABLE];
  if (tier === undefined || tier === 'broker' || tier === needed) return;
  throw new Error(`A test in the ${tier} tier cannot use ${what}. Name its file *.${needed}.test.ts.`);
}
