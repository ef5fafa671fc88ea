/** A relayed message lists its hops in a header: for each relay route, the channel that it read and the route's id. */
import type { BusExtension } from '../extension.js';
import { fingerprint } from '../ids/fingerprint.js';
import { randomId } from '../ids/random-id.js';

/** Ends the loops that the ids cannot reveal, such as those through relays that run in many copies. */
export const MAX_HOPS = 16;

let processId: string | undefined;
const idsByAdapter = new WeakMap<object, string>();

/**
 * Returns the function that gives a channel of this broker its id in a hop list. Unless the user has named the broker,
 * the id holds in this process only: elsewhere the same URL may be another broker, and a mix-up would lose messages.
 */
export function hopIdsOf({ adapter }: BusExtension, name: string | undefined): (channel: string) => string {
  processId ??= randomId();
  // A URL without a host says nothing about which broker it is.
  if (adapter.url.endsWith('://') && !idsByAdapter.has(adapter)) idsByAdapter.set(adapter, randomId());
  const broker = name ?? idsByAdapter.get(adapter) ?? `${processId} ${adapter.url} ${adapter.scope ?? ''}`;
  return (channel) => fingerprint(`${broker}\n${channel}`);
}
