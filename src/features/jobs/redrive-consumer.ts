import type { Delivery } from '../../core/adapter/contract.js';
import { MessagingError } from '../../core/errors/messaging-error.js';
import { quote } from '../../core/errors/text.js';
import type { Bus, BusExtension, InternalSubscription, SourceDelivery } from '../../core/extension.js';
import { extensionOf, groupRule } from '../../core/extension.js';
import { checkArgument } from '../../core/options/check-options.js';
import { fromRedriven, REDRIVE_HEADER, redriveChannel } from './redrive-format.js';

const consumers = new WeakMap<InternalSubscription, Promise<void>>();

/**
 * Makes this bus's open subscriptions in `group` take what `redrive` hands back, now or earlier, until they close.
 * It costs each of them one more queue on the broker, which is why a group does not do it by default.
 *
 * @example
 * await bus.subscribe('jobs/mail', send, { group: 'mailers' });
 * await acceptRedrives(bus, 'mailers');
 */
export async function acceptRedrives(bus: Bus, group: string): Promise<void> {
  const extension = await checkedExtension('acceptRedrives()', bus, group);
  if (extension.membersOf(group).length === 0) {
    const text = `This bus has no subscription in the group ${quote(group)}. Subscribe before acceptRedrives().`;
    throw new MessagingError('INVALID_OPTION', text);
  }
  await openRedriveConsumers(extension, group);
}

/** Throws unless the group's name is valid, and the bus is open on a broker that keeps dead letters. */
export async function checkedExtension(
  call: string,
  bus: Bus,
  group: string,
  signal?: AbortSignal,
): Promise<BusExtension> {
  const extension = extensionOf(bus);
  checkArgument(`The group of ${call}`, group, groupRule);
  if (extension.closing) throw new MessagingError('CLOSED', `${call} needs a bus that is open.`);
  await extension.ready(signal);
  extension.require('durableGroups', call, 'On MQTT 5, connect with a stable "clientId"');
  return extension;
}

/** Makes each of the group's members on this bus consume its redrive channel, unless it does already. */
export async function openRedriveConsumers(extension: BusExtension, group: string): Promise<void> {
  const opening = extension.membersOf(group).map((member) => {
    const channel = redriveChannel(extension, group, member.spec.pattern);
    const opened = consumers.get(member) ?? member.addSource(channel, (delivery) => restore(extension, delivery));
    consumers.set(member, opened);
    opened.catch(() => consumers.delete(member));
    return opened;
  });
  await Promise.all(opening);
}

/** Turns a delivery on a redrive channel back into one of the original message. */
function restore({ reporter }: BusExtension, delivery: Delivery): SourceDelivery | undefined {
  const original = fromRedriven(delivery.packet);
  if (!original) {
    const text = `Dropped a message on ${quote(delivery.packet.channel)}, where only redrive() may publish.`;
    reporter.report(new MessagingError('DECODE', text), { key: text, dropped: 1 });
    return void (delivery.reject ?? delivery.ack).call(delivery);
  }
  return {
    packet: original.packet,
    redeliveries: delivery.redeliveries,
    native: delivery.native,
    deadLetterHeaders: { [REDRIVE_HEADER]: original.passId },
    ack: () => delivery.ack(),
    requeue: delivery.requeue?.bind(delivery),
    reject: delivery.reject?.bind(delivery),
  };
}
