/** RabbitMQ's direct reply-to: replies come straight to a channel, with no queue to declare. */

import { randomUUID } from 'node:crypto';
import type { Channel, ConfirmChannel, Message } from 'amqplib';
import type { ConnectContext, Consumer, Receiver } from '../../src/core/adapter/index.js';
import { fromDotted } from '../shared/dotted-names.js';
import { replyText } from './errors.js';
import { DIRECT_REPLY_TO } from './names.js';
import type { Publisher } from './publisher.js';
import { toPacket } from './received.js';
import { closeChannel, type Socket } from './socket.js';

/** The `channel` given to each reply. Its routing key is the reply address, which is of no use to the core. */
const INBOX = fromDotted(DIRECT_REPLY_TO);

export interface Inbox extends Consumer {
  /** What a request gives as `replyTo`. */
  readonly address: string;
}

/**
 * Clients usually send requests on the channel that consumes the replies. But one refused message closes that channel,
 * and loses all pending replies. So replies get a channel of their own, if its address can be discovered.
 */
export async function consumeDirectReplies(
  socket: Socket,
  publisher: Publisher,
  context: ConnectContext,
  receiver: Receiver,
): Promise<Inbox> {
  const own = await socket.openConfirmChannel();
  try {
    const inbox = await listen(own, context, receiver, () => discoverAddress(own));
    return { ...inbox, close: async () => void closeChannel(own) };
  } catch {
    void closeChannel(own);
    return listen(await publisher.open(), context, receiver, async () => DIRECT_REPLY_TO);
  }
}

async function listen(
  channel: Channel,
  context: ConnectContext,
  receiver: Receiver,
  getAddress: () => Promise<string>,
): Promise<Inbox> {
  let active = true;
  const ack = (): void => {};
  const { consumerTag } = await channel.consume(
    DIRECT_REPLY_TO,
    (message) =>
      message && active && receiver.deliver({ packet: toPacket(message, INBOX, context), native: message, ack }),
    { noAck: true },
  );
  const address = await getAddress();
  // Deferred, so that a refused request fails with the broker's reason and not with a lost inbox.
  channel.on('error', (cause) => setImmediate(() => active && receiver.lost(new Error(replyText(cause), { cause }))));
  // Neither `stop` nor `close` waits for the broker, which does not read this connection during a resource alarm.
  const stop = async (): Promise<void> => {
    active = false;
  };
  return { address, stop, close: async () => void channel.cancel(consumerTag).catch(() => {}) };
}

/**
 * The broker replaces the pseudo-queue in a message's `replyTo` with the channel's address. This sends an unroutable
 * message and reads the address from its return. It needs permission to write to the default exchange.
 */
function discoverAddress(channel: ConfirmChannel): Promise<string> {
  return new Promise((resolve, reject) => {
    channel.once('return', ({ properties }: Message) => {
      if (properties.replyTo?.startsWith(`${DIRECT_REPLY_TO}.`)) resolve(properties.replyTo);
    });
    const options = { mandatory: true, replyTo: DIRECT_REPLY_TO };
    channel.sendToQueue(`patchbus.nowhere:${randomUUID()}`, Buffer.alloc(0), options, reject);
  });
}
