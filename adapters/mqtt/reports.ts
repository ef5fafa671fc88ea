/** What the adapter says when it, or the broker, loses, repeats or changes messages. */
import { type ConnectContext, type ConsumerSpec, MessagingError, quote } from '../../src/core/adapter/index.js';
import { MAX_STRING } from './codec/write-publish.js';

const groupOf = ({ group = '', pattern }: ConsumerSpec): string => `group ${quote(group)} on ${quote(pattern)}`;

export function warnAlteredCopy(context: ConnectContext, channel: string, names: readonly string[]): void {
  const what = `The copy for ${quote(channel)} has ${names.slice(0, 10).join(', ')} escaped or left out`;
  const why = `MQTT's metadata is text of at most ${MAX_STRING} bytes, without control characters`;
  context.warn?.(`${what}: ${why}. Put such values in the payload.`, { key: 'mqtt-copy', altered: 1 });
}

export function warnLowerQos(context: ConnectContext, wanted: number, granted: number): void {
  const effect = granted === 0 ? 'messages can be lost unnoticed' : 'a publish can reach it twice';
  const cure = `Raise the broker's limit, or accept that with the option "qos" set to ${granted}.`;
  context.warn?.(`The broker allows QoS ${granted} and not ${wanted}, so ${effect}. ${cure}`);
}

export function warnRandomClientId(context: ConnectContext, spec: ConsumerSpec): void {
  const what = `The ${groupOf(spec)} loses the messages that come while this process is down`;
  const cure = `Give each member its own stable "clientId" in connect(), or subscribe with delivery: 'at-most-once'.`;
  context.warn?.(`${what}: MQTT keeps them only for a client id that returns. ${cure}`);
}

export function warnRetainedAgain(context: ConnectContext, { pattern }: ConsumerSpec, topic: string): void {
  const what = `The subscription to ${quote(pattern)} was restored, and got the retained message on ${quote(topic)}`;
  const cure = 'If a repeat does harm, use "dedupe", or a "group", which gets no retained messages.';
  context.warn?.(`${what}, which it may have handled before. ${cure}`, {
    key: `mqtt-retained ${pattern}`,
    replayed: 1,
  });
}

export function reportUnmatched(context: ConnectContext, clientId: string, topic: string): void {
  const what = `A message on ${quote(topic)} was dropped, because it matches no subscription of the client ${quote(clientId)}`;
  const cure = "Check whether the broker rewrites topics, or has added subscriptions to that client's session.";
  context.report(new MessagingError('REJECTED', `${what}. ${cure}`), { key: 'mqtt-unmatched', dropped: 1 });
}

/** The broker does not say how many messages the session held, so they cannot be counted. */
export function reportForgottenSession(context: ConnectContext, spec: ConsumerSpec): void {
  const what = `The broker forgot the ${groupOf(spec)} while the connection was down, with any messages it held`;
  context.report(new MessagingError('CONNECTION', `${what}. Turn on its persistence, or raise "sessionExpiry".`));
}

export function reportAbandoned(context: ConnectContext, spec: ConsumerSpec, dropped: number): void {
  const what = `The ${groupOf(spec)} loses the messages that this member left unhandled`;
  context.report(new MessagingError('CLOSED', `${what}. MQTT keeps them only for a stable "clientId".`), { dropped });
}

export function warnOverflowLost(context: ConnectContext, { pattern }: ConsumerSpec, dropped: number): void {
  const what = `The subscription to ${quote(pattern)} lost its connection, and the messages that waited for its handler`;
  context.warn?.(`${what}. A "group" at QoS 1 or 2 keeps them.`, { dropped });
}
