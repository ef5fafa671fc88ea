/** Which queue or subscription serves a consumer. */

import { randomUUID } from 'node:crypto';
import { type ConsumerSpec, isInternal } from '../../src/core/adapter/index.js';
import { toDottedPattern } from '../shared/dotted-names.js';
import type { Origin } from './attachment.js';
import { subscriptionName } from './names.js';
import type { Settings } from './options.js';

/** The terminus outlives its links. */
const DURABLE = { durable: 2, expiry_policy: 'never' };
/** `global` keeps the client's id out of the subscription's name. */
const SHARED = ['topic', 'shared', 'global'];
const TURN_ADDRESS = '_patchbus.turn';

export function originFor(settings: Settings, { role, pattern, group }: ConsumerSpec): Origin {
  if (role === 'inbox' && isInternal(pattern)) {
    return { source: { dynamic: true, expiry_policy: 'link-detach', capabilities: ['temporary-queue'] } };
  }
  if (settings.queues.has(pattern) || (role === 'subscriber' && group !== undefined)) {
    return keptOrigin(settings, pattern, group ?? '');
  }
  const source = { address: toDottedPattern(pattern), expiry_policy: 'link-detach' };
  if (group === undefined) return { source: { ...source, capabilities: ['topic'] } };
  return { name: sharedLinkName(group, pattern), source: { ...source, capabilities: SHARED } };
}

/** A queue, or else the group's shared durable subscription. */
export function keptOrigin({ queues }: Settings, pattern: string, group: string): Origin {
  const queue = queues.get(pattern);
  if (queue !== undefined) return { source: { address: queue, capabilities: ['queue'] } };
  const source = { address: toDottedPattern(pattern), ...DURABLE, capabilities: SHARED };
  return { name: sharedLinkName(group, pattern), source, lasting: true };
}

/** A subscription that is not shared, and so admits one link at a time. Nothing is sent to it. */
export function turnOrigin(pattern: string, group: string): Origin {
  const source = { address: TURN_ADDRESS, ...DURABLE, capabilities: ['topic', 'global'] };
  return { name: `patchbus-turn:${subscriptionName(group, pattern)}`, source, lasting: true };
}

/** Links need names of their own, and the broker ignores what follows the bar. */
function sharedLinkName(group: string, pattern: string): string {
  return `${subscriptionName(group, pattern)}|${randomUUID()}`;
}
