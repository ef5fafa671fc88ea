/** `patchbus/conformance`: the promises of the bus, as tests that any adapter must pass. */
import { acknowledgement } from './cases/acknowledgement.js';
import { bridging } from './cases/bridging.js';
import { channels } from './cases/channels.js';
import { closing } from './cases/closing.js';
import { connection } from './cases/connection.js';
import { delivery } from './cases/delivery.js';
import { failures } from './cases/failures.js';
import { features } from './cases/features.js';
import { groups } from './cases/groups.js';
import { middleware } from './cases/middleware.js';
import { payloads } from './cases/payloads.js';
import { replyStreams } from './cases/reply-streams.js';
import { requests } from './cases/requests.js';
import { skipping } from './cases/skipping.js';
import { streams } from './cases/streams.js';
import { type Cases, declareCase } from './declare.js';
import type { ConformanceTarget } from './test-context.js';

export type { ConformanceTarget } from './test-context.js';

/** The two functions that Vitest, Jest, Mocha and `node:test` have in common. `it.skip` is used if it is there. */
export interface TestRunner {
  describe(name: string, body: () => void): unknown;
  it(name: string, body: () => Promise<void>): unknown;
}

const SECTIONS: Readonly<Record<string, Cases>> = {
  channels,
  payloads,
  delivery,
  acknowledgement,
  'skipped messages': skipping,
  groups,
  'failing handlers': failures,
  streams,
  requests,
  'many replies': replyStreams,
  middleware,
  'bridge and relay': bridging,
  'services, redrive and schedules': features,
  connection,
  closing,
};

/**
 * Declares the whole suite. Where the adapter lacks a capability, a case checks only that using it fails with
 * `UNSUPPORTED`, and its name says so. A case that is left out goes to `it.skip`, with the reason in its name.
 * Cases use channels of their own and may run concurrently, except those of `restart` and `flood`. Give the runner a
 * time limit well above the target's `patience`.
 *
 * @example
 * import { describe, it } from 'vitest';
 * describeConformance({ name: 'my broker', adapter: () => myAdapter({ url }) }, { describe, it });
 */
export function describeConformance(target: ConformanceTarget, { describe, it }: TestRunner): void {
  const test: Parameters<Cases>[0] = (name, ...rest) =>
    rest.length === 1 ? declareCase(it, target, name, {}, ...rest) : declareCase(it, target, name, ...rest);
  describe(`conformance: ${target.name}`, () => {
    for (const [section, cases] of Object.entries(SECTIONS)) {
      describe(section, () => cases(test, target as Required<ConformanceTarget>));
    }
  });
}
