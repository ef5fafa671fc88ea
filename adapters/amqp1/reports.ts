/** What the adapter says when it, or the broker, repeats or changes messages, or is about to give one up. */
import { type ConnectContext, quote } from '../../src/core/adapter/index.js';

const ONE_THREAD = 'Artemis does that when a member dies: set remotingThreads=1 on its acceptor';

export function warnAlteredCopy(context: ConnectContext, channel: string, names: readonly string[]): void {
  const what = `The copy for ${quote(channel)} changes or leaves out ${names.slice(0, 10).join(', ')}`;
  const why = 'AMQP 1.0 cannot carry that, or the broker would act on it';
  context.warn?.(`${what}: ${why}. Put such values in the payload.`, { key: 'amqp1-copy', altered: 1 });
}

export function warnUnreadable(context: ConnectContext, pattern: string): void {
  const what = `A transfer on ${quote(pattern)} is not one valid AMQP message`;
  const text = `${what}, so it is passed on whole, as bytes and without headers. Correct its sender.`;
  context.warn?.(text, { key: `amqp1-unreadable ${pattern}`, altered: 1 });
}

export function warnUnaddressed(context: ConnectContext, pattern: string, channel: string): void {
  const what = `A message for ${quote(pattern)} does not say where it was sent, and gets the channel ${quote(channel)}`;
  const cure = 'Have its sender set the property "to", or subscribe without a wildcard.';
  context.warn?.(`${what}. ${cure}`, { key: `amqp1-unaddressed ${pattern}`, altered: 1 });
}

export function warnJoined(context: ConnectContext, pattern: string): void {
  context.warn?.(`A transfer on ${quote(pattern)} held two messages, and went back to the broker. ${ONE_THREAD}.`);
}

export function warnRequeued(context: ConnectContext, pattern: string, replayed: number): void {
  const what = `After an empty transfer on ${quote(pattern)}, messages that may have been handled are delivered again`;
  context.warn?.(`${what}. ${ONE_THREAD}.`, { replayed });
}

export function warnLastDelivery(context: ConnectContext, pattern: string): void {
  const what = `A message on ${quote(pattern)} is being delivered for the tenth time`;
  const risk = 'By default Artemis gives it up if this fails too, and drops it unless there is a dead-letter-address';
  context.warn?.(`${what}. ${risk}. Set one, or set max-delivery-attempts to -1.`);
}

export function warnUncounted(context: ConnectContext, pattern: string): void {
  const what = `Artemis counts only about half of the deliveries that end in a crash, so on ${quote(pattern)}`;
  context.warn?.(`${what} a message may get more than "maxDeliveries". Lower that if each crash is costly.`);
}
