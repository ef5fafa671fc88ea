import assert from 'node:assert/strict';
import type { Capabilities } from '../index.js';
import { type ConformanceTarget, fails, TestContext } from './test-context.js';

type Body = (t: TestContext) => Promise<unknown>;

/** A runner's `it`. Vitest, Jest, Mocha and `node:test` all give it a `skip`. */
interface It {
  (name: string, body: () => Promise<void>): unknown;
  skip?(name: string, body: () => Promise<void>): unknown;
}

export interface CaseOptions {
  /** Where the adapter lacks one of these, the case checks only that using it fails with `UNSUPPORTED`. */
  readonly needs?: readonly (keyof typeof PROBES)[];
  /** A further call that must then fail with `UNSUPPORTED`. */
  readonly probe?: Body;
  /** The case is skipped if the target does not have this member. */
  readonly uses?: 'flood' | 'restart' | 'unreachable' | 'withPassword';
}

/** Declares one section's cases. A case may call an optional member of the target only if it `uses` it. */
export type Cases = (
  test: (name: string, ...rest: [Body] | [CaseOptions, Body]) => void,
  target: Required<ConformanceTarget>,
) => void;

/** For each capability, a call that cannot work without it. */
const PROBES = {
  headers: ({ bus, name }) => bus.publish(name('probe'), 1, { headers: { a: 'b' } }),
  confirms: ({ bus, name }) => bus.publish(name('probe'), 1, { delivery: 'at-least-once' }),
  groups: ({ bus, name, group }) => bus.subscribe(name('probe'), () => {}, { group }),
  durableGroups: ({ bus, name, group }) => bus.declare(name('probe'), { group }),
  exclusive: ({ bus, name, group }) => bus.subscribe(name('probe'), () => {}, { group, exclusive: true }),
  replay: ({ bus, name }) => bus.subscribe(name('probe'), () => {}, { from: 'earliest' }),
  retain: ({ bus, name }) => bus.publish(name('probe'), 1, { retain: true }),
  ttl: ({ bus, name }) => bus.publish(name('probe'), 1, { ttl: 1000 }),
  deliveryCounts: ({ bus, name, group }) => bus.subscribe(name('probe'), () => {}, { group, maxDeliveries: 3 }),
  requests: async ({ bus, name }) => {
    await fails(bus.request(name('probe')), 'UNSUPPORTED');
    await fails(bus.requestMany(name('probe')).toArray(), 'UNSUPPORTED');
    await bus.respond(name('probe'), () => 1);
  },
} satisfies Partial<Record<keyof Capabilities, Body>>;

/** Gives the runner one case, under a name that says if it is skipped or checks only for `UNSUPPORTED`. */
export function declareCase(it: It, target: ConformanceTarget, name: string, options: CaseOptions, body: Body): void {
  const { needs = [], probe, uses } = options;
  const lacking = (capabilities: Capabilities) => needs.filter((capability) => !capabilities[capability]);
  const declared = target.capabilities && lacking(target.capabilities);
  const run = (): Promise<void> =>
    TestContext.run(target, async (t) => {
      const missing = lacking(t.capabilities);
      if (declared) assert.deepEqual(missing, declared, "The target's capabilities differ from the connection's.");
      for (const capability of missing) await fails(PROBES[capability](t), 'UNSUPPORTED');
      if (missing.length === 0) await body(t);
      else if (probe) await fails(probe(t), 'UNSUPPORTED');
    });

  const reason = uses && !target[uses] ? `the target has no "${uses}"` : target.skip?.(name);
  if (reason) it.skip?.(`${name} [skipped: ${reason}]`, run);
  else if ((declared ?? needs).length === 0) it(name, run);
  else if (declared) it(`${name} [lacks ${declared.join(', ')}: checks only for UNSUPPORTED]`, run);
  else it(`${name} [needs ${needs.join(', ')}, or else checks only for UNSUPPORTED]`, run);
}
