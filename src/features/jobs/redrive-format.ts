/** How a dead letter travels back to its group. Brokers store these names and headers, so they must not change. */
import type { Packet } from '../../core/adapter/contract.js';
import type { Bus } from '../../core/bus/bus.js';
import type { BusContext } from '../../core/bus/context.js';
import { isClosingOrClosed, MessageBus } from '../../core/bus/message-bus.js';
import { groupRule } from '../../core/bus/option-rules.js';
import { QUEUE_HEADER, redriveOf, TRAIL_HEADER, trailOf } from '../../core/bus/subscribe/dead-letters.js';
import { PRIVATE_HEADER } from '../../core/bus/subscribe/subscriber.js';
import { MessagingError } from '../../core/errors/messaging-error.js';
import { checkArgument } from '../../core/options/check-options.js';
import { fingerprint } from '../../core/routing/echo-filter.js';

/** The inside of an open bus whose broker keeps dead letters. Throws for any other. */
export async function coreFor(call: string, bus: Bus, group: string, signal?: AbortSignal): Promise<BusContext> {
  const core = MessageBus.coreOf(bus);
  checkArgument(`The group of ${call}`, group, groupRule);
  if (isClosingOrClosed(bus.status().state)) throw new MessagingError('CLOSED', `${call} needs a bus that is open.`);
  if (!core.connection.hasConnected) await core.ready(signal);
  core.connection.require('durableGroups', call, 'On MQTT 5, connect with a stable "clientId"');
  return core;
}

/** One for each pattern, since each pattern of a group has its own handler, perhaps in its own process. */
export function returnChannel(core: BusContext, group: string, pattern: string): string {
  return core.channels.channel(`dead-letter/${group}/redrive/${fingerprint(pattern)}`);
}

/** The letter as it was before it failed, addressed to its queue. Nothing, unless it says that it is this group's. */
export function toReturn(core: BusContext, group: string, letter: Packet, run: string): Packet | undefined {
  const queue = letter.headers[QUEUE_HEADER];
  const earlier = trailOf(letter).slice(0, -1);
  const channel = earlier.at(-1) ?? letter.headers['dead-letter-channel'];
  if (!queue?.startsWith(`${group} `) || channel === undefined) return undefined;
  // What was a dead letter already when this group failed on it must still look like one.
  const headers =
    earlier.length > 0
      ? { ...letter.headers, [TRAIL_HEADER]: earlier.join('+') }
      : Object.fromEntries(Object.entries(letter.headers).filter(([name]) => !name.startsWith('dead-letter-')));
  return {
    ...letter,
    channel: returnChannel(core, group, queue.slice(group.length + 1)),
    headers: { ...headers, [PRIVATE_HEADER]: `${run} ${channel}` },
  };
}

/** The original message. Nothing, if `redrive` did not write this packet. */
export function fromReturn(packet: Packet): Packet | undefined {
  const { [PRIVATE_HEADER]: label = '', ...headers } = packet.headers;
  const space = label.indexOf(' ');
  if (space < 1) return undefined;
  const original = { ...packet, channel: label.slice(space + 1), headers };
  redriveOf.set(original, label.slice(0, space));
  return original;
}
