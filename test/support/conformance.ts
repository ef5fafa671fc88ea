import { describeConformance } from 'patchbus/conformance';
import { describe, it } from 'vitest';
import { startProxy } from './harness/index.js';

/** The suite's cases for a target, each with its full name. */
export function conformanceCases(target) {
  const [cases, path] = [[], []];
  const collect = (skip) => (name, run) => cases.push({ name: [...path, name].join(' > '), run, skip });
  describeConformance(target, {
    describe(name, body) {
      path.push(name);
      body();
      path.pop();
    },
    it: Object.assign(collect(false), { skip: collect(true) }),
  });
  return cases;
}

/** These two cases would disturb any other that ran beside them on the same broker. */
const ALONE = { flood: 'floods the broker', restart: 'broker restarts' };
const phaseOf = (name) => Object.keys(ALONE).find((phase) => name.includes(ALONE[phase])) ?? 'together';

/** On an overloaded machine, one step of a broker, such as loading its groups after a restart, can take this long. */
const PATIENCE = 60_000;
/** A case fails by itself when it makes no progress. This ends only one that stays busy and never finishes. */
const TIME_LIMIT = 600_000;

/** Declares the suite for targets that share a broker: the cases concurrently, then the floods, then the restarts. */
export function describeTargets(...targets) {
  const cases = targets.flatMap((target) => conformanceCases({ patience: PATIENCE, ...target }));
  for (const phase of ['together', ...Object.keys(ALONE)]) {
    describe(phase, () => {
      for (const { name, run, skip } of cases.filter(({ name }) => phaseOf(name) === phase)) {
        it(name, { concurrent: true, skip, timeout: TIME_LIMIT }, run);
      }
    });
  }
}

/** The URL of `server` with a loopback port at which nothing listens any more. */
export async function unreachableUrl(server) {
  const proxy = await startProxy(server);
  await proxy.close();
  return proxy.url;
}
