import type { Adapter } from '../adapter/contract.js';
import type { BusContext } from '../bus/context.js';
import { randomId } from '../ids/random-id.js';
import { fingerprint } from '../routing/echo-filter.js';

/** The backstop for rings that change identity as they go, such as relays that run in many copies. */
export const MAX_HOPS = 16;

let processId: string | undefined;
const anonymous = new WeakMap<Adapter, string>();

/**
 * Returns what names one channel of one broker in a trail. Unless the user has named the broker, the name holds in
 * this process only: elsewhere, the same URL may be another broker, and mistaking it would lose messages.
 */
export function placeNamer(
  { connection: { adapter } }: BusContext,
  name: string | undefined,
): (channel: string) => string {
  processId ??= randomId();
  // A URL without a host says nothing about which broker it is.
  if (adapter.url.endsWith('://') && !anonymous.has(adapter)) anonymous.set(adapter, randomId());
  const broker = name ?? anonymous.get(adapter) ?? `${processId} ${adapter.url}`;
  return (channel) => fingerprint(`${broker}\n${channel}`);
}
