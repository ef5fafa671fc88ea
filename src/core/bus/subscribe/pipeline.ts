import { isPromiseLike } from '../../async/waiting.js';
import { type Schema, validate } from '../../channels/standard-schema.js';
import { type ChannelLike, isTyped } from '../../channels/typed-channel.js';
import { quote } from '../../errors/text.js';
import type { BusContext } from '../context.js';
import type { Message } from '../message.js';
import type { Recipient } from '../middleware.js';

/** How one subscription, responder or request takes its messages. */
export interface ReceiveConfig {
  readonly recipient: Recipient;
  readonly schema: Schema | undefined;
}

export function receiveConfig(
  kind: Recipient['kind'],
  target: ChannelLike,
  pattern: string,
  group?: string,
): ReceiveConfig {
  const typed = isTyped(target) ? target : undefined;
  return {
    recipient: { kind, pattern, template: typed?.template, group },
    schema: kind === 'reply' ? typed?.reply : typed?.data,
  };
}

/**
 * Takes a received message through the size limit, the middleware and its schema, and then to `handle`. It stays
 * synchronous, and may throw, as long as all of those do.
 */
export function receive(
  context: BusContext,
  message: Message,
  body: Uint8Array,
  { recipient, schema }: ReceiveConfig,
  handle: (message: Message) => unknown,
): unknown {
  context.checkSize(message.channel, body);
  const { incoming } = context.middleware;
  if (incoming.empty) return check(message, schema, handle);
  return incoming.run(message, () => check(message, schema, handle), recipient);
}

function check(message: Message, schema: Schema | undefined, handle: (message: Message) => unknown): unknown {
  if (!schema) return handle(message);
  const proceed = ({ value }: { value: unknown }): unknown => {
    message.data = value;
    return handle(message);
  };
  const checked = validate(schema, message.data, () => `The data on ${quote(message.channel)}`);
  return isPromiseLike(checked) ? checked.then(proceed) : proceed(checked);
}
