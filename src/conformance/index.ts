/** `patchbus/conformance`: the promises of the bus, as tests that any adapter must pass. */
import { acknowledgement } from './cases/acknowledgement.js';
import { bridging } from './cases/bridging.js';
import { channels } from './cases/channels.js';
import { closing } from './cases/closing.js';
import { connection } from './cases/connection.js';
import { delivery } from './cases/delivery.js';
import { failures } from './cases/failures.js';
import { groups } from './cases/groups.js';
import { layers } from './cases/layers.js';
import { middleware } from './cases/middleware.js';
import { payloads } from './cases/payloads.js';
import { replyStreams } from './cases/reply-streams.js';
import { requests } from './cases/requests.js';
import { streams } from './cases/streams.js';
import { type Cases, type ConformanceTarget, TestContext } from './test-context.js';

export type { ConformanceTarget } from './test-context.js';

/** The two functions that Vitest, Jest, Mocha and `node:test` have in common. */
export interface TestRunner {
  describe(name: string, body: () => void): unknown;
  it(name: string, body: () => Promise<void>): unknown;
}

const SECTIONS: Readonly<Record<string, Cases>> = {
  channels,
  payloads,
  delivery,
  acknowledgement,
  groups,
  'failing handlers': failures,
  streams,
  requests,
  'many replies': replyStreams,
  middleware,
  'bridge and relay': bridging,
  'services, redrive and schedules': layers,
  connection,
  closing,
};

/**
 * Declares the whole suite. Each test reads the adapter's capabilities, and where one is lacking checks that the
 * call fails with `UNSUPPORTED`. Tests use names of their own and may run concurrently, unless the target has
 * `restart` or `flood`. Give the runner a time limit above the target's `patience`.
 *
 * @example
 * import { describe, it } from 'vitest';
 * describeConformance({ name: 'my broker', adapter: () => myAdapter({ url }) }, { describe, it });
 */
export function describeConformance(target: ConformanceTarget, { describe, it }: TestRunner): void {
  describe(`conformance: ${target.name}`, () => {
    for (const [section, cases] of Object.entries(SECTIONS)) {
      describe(section, () => {
        cases((name, body) => void it(name, () => TestContext.run(target, body)), target);
      });
    }
  });
}
