/** Which queue or subscription serves a consumer. */

import { randomUUID } from 'node:crypto';
import { type ConsumerSpec, isInternal } from '../../src/core/adapter/index.js';
import { fromDotted, toDottedPattern } from '../shared/dotted-names.js';
import type { Rhea } from './client-internals.js';
import { type Destination, subscriptionName } from './names.js';
import type { Settings } from './options.js';
import type { LinkSource } from './receiver-link.js';

/** The broker keeps the subscription, and its messages, while no link is attached. */
const DURABLE = { durable: 2, expiry_policy: 'never' };
/** `global` keeps the client's id out of the subscription's name. */
const SHARED = ['topic', 'shared', 'global'];
/** Brokers store this address and the lock's name, so both keep the word "turn". */
const LOCK_ADDRESS = '_patchbus.turn';

export const TEMPORARY_QUEUE: LinkSource = {
  source: { dynamic: true, expiry_policy: 'link-detach', capabilities: ['temporary-queue'] },
};

export function sourceFor(settings: Settings, { role, pattern, group }: ConsumerSpec): LinkSource {
  if (role === 'inbox' && isInternal(pattern)) return TEMPORARY_QUEUE;
  if (settings.queues.has(pattern) || (role === 'subscriber' && group !== undefined)) {
    return durableSource(settings, pattern, group ?? '');
  }
  const source = { address: toDottedPattern(pattern), expiry_policy: 'link-detach' };
  if (group === undefined) return { source: { ...source, capabilities: ['topic'] } };
  return { name: sharedLinkName(group, pattern), source: { ...source, capabilities: SHARED } };
}

/** The JMS queue that `queues` names for the pattern, or else the group's shared durable subscription. */
export function durableSource({ queues }: Settings, pattern: string, group: string): LinkSource {
  const queue = queues.get(pattern);
  if (queue !== undefined) return { source: { address: queue, capabilities: ['queue'] } };
  const source = { address: toDottedPattern(pattern), ...DURABLE, capabilities: SHARED };
  return { name: sharedLinkName(group, pattern), source, detachOnly: true };
}

/** The lock for `exclusive`: an unshared subscription, which admits one link at a time. It gets no messages. */
export function lockSource(pattern: string, group: string): LinkSource {
  const source = { address: LOCK_ADDRESS, ...DURABLE, capabilities: ['topic', 'global'] };
  return { name: `patchbus-turn:${subscriptionName(group, pattern)}`, source, detachOnly: true };
}

/**
 * For a link that only asks whether an address is of this kind, and must leave it as it is.
 *
 * On a queue it is a browser, since a further consumer would make the broker reassign keys. On a topic it must not be
 * an ordinary subscription: when that ends, Artemis deletes an address that it created itself, and wildcard
 * subscribers can miss what others are publishing there. So it asks for a queue that belongs to another address, which
 * the broker refuses in any case. Without one, it is a shared subscription that matches nothing, and leaves the address.
 */
export function checkSource({ filter }: Rhea, { kind, address }: Destination, otherQueue?: string): LinkSource {
  if (kind === 'queue') return { source: { address, capabilities: ['queue'], distribution_mode: 'copy' } };
  if (otherQueue !== undefined) return { source: { address: `${address}::${otherQueue}`, capabilities: ['topic'] } };
  const source = { address, capabilities: SHARED, expiry_policy: 'link-detach', filter: filter.selector('1 = 0') };
  return { name: sharedLinkName('patchbus-check', fromDotted(address)), source };
}

/** Each link needs a unique name. The broker takes only the part before `|` as the subscription's name. */
function sharedLinkName(group: string, pattern: string): string {
  return `${subscriptionName(group, pattern)}|${randomUUID()}`;
}
