/** How a dead letter travels back to its group. Brokers store these names and headers, so they must not change. */
import type { Packet } from '../../core/adapter/contract.js';
import { defaultDeadLetterChannel } from '../../core/channels/names.js';
import type { BusExtension } from '../../core/extension.js';
import { CHANNEL_HEADER, PRIVATE_HEADER, QUEUE_HEADER, TRAIL_HEADER, trailOf } from '../../core/extension.js';
import { fingerprint } from '../../core/ids/fingerprint.js';

/** Names the call of `redrive` that a dead letter has been through, which must not take it again. */
export const REDRIVE_HEADER = 'dead-letter-redrive';

/** One for each pattern, since each pattern of a group has its own handler, perhaps in its own process. */
export function redriveChannel({ channels }: BusExtension, group: string, pattern: string): string {
  return channels.channel(`${defaultDeadLetterChannel(group)}/redrive/${fingerprint(pattern)}`);
}

/** The message as it was before it failed, on its redrive channel, or `undefined` if it is not this group's. */
export function toRedriven(extension: BusExtension, group: string, dead: Packet, passId: string): Packet | undefined {
  const queue = dead.headers[QUEUE_HEADER];
  const earlier = trailOf(dead).slice(0, -1);
  const channel = earlier.at(-1) ?? dead.headers[CHANNEL_HEADER];
  if (!queue?.startsWith(`${group} `) || channel === undefined) return undefined;
  // What was a dead letter already when this group failed on it must still look like one.
  const headers =
    earlier.length > 0
      ? { ...dead.headers, [TRAIL_HEADER]: earlier.join('+') }
      : Object.fromEntries(Object.entries(dead.headers).filter(([name]) => !name.startsWith('dead-letter-')));
  return {
    ...dead,
    channel: redriveChannel(extension, group, queue.slice(group.length + 1)),
    headers: { ...headers, [PRIVATE_HEADER]: `${passId} ${channel}` },
  };
}

/** The original message and the pass that sent it back, or `undefined` if `redrive` did not write this packet. */
export function fromRedriven(packet: Packet): { packet: Packet; passId: string } | undefined {
  const { [PRIVATE_HEADER]: value = '', ...headers } = packet.headers;
  const space = value.indexOf(' ');
  if (space < 1) return undefined;
  return { packet: { ...packet, channel: value.slice(space + 1), headers }, passId: value.slice(0, space) };
}
