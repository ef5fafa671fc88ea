/** RabbitMQ's direct reply-to: replies come straight to a channel, with no queue to declare. */

import { randomUUID } from 'node:crypto';
import type { Channel, ConfirmChannel, Message } from 'amqplib';
import type { Consumer, Receiver } from '../../src/core/adapter/index.js';
import { fromDotted } from '../shared/dotted-names.js';
import { replyText } from './failures.js';
import { DIRECT_REPLY_TO } from './names.js';
import type { Publisher } from './publisher.js';
import { closeChannel, type Socket } from './socket.js';
import { toPacket } from './wire.js';

/** The channel that replies are said to come on. Their routing key is the address, which means nothing to the core. */
const INBOX = fromDotted(DIRECT_REPLY_TO);

export interface Inbox extends Consumer {
  /** What a request gives as `replyTo`. */
  readonly address: string;
}

/**
 * The usual way is to send requests on the channel that takes the replies. But one refused message closes that
 * channel, and loses the replies to all others. So they get a channel of their own, if its address can be learnt.
 */
export async function takeDirectReplies(socket: Socket, publisher: Publisher, receiver: Receiver): Promise<Inbox> {
  const own = await socket.confirmChannel();
  try {
    const inbox = await listen(own, receiver, () => addressOf(own));
    return { ...inbox, close: async () => void closeChannel(own) };
  } catch {
    void closeChannel(own);
    return listen(await publisher.open(), receiver, async () => DIRECT_REPLY_TO);
  }
}

async function listen(channel: Channel, receiver: Receiver, learnAddress: () => Promise<string>): Promise<Inbox> {
  let wanted = true;
  const ack = (): void => {};
  const { consumerTag } = await channel.consume(
    DIRECT_REPLY_TO,
    (message) => message && wanted && receiver.deliver({ packet: toPacket(message, INBOX), native: message, ack }),
    { noAck: true },
  );
  const address = await learnAddress();
  // A turn later, so that a refused request has first failed for its own reason.
  channel.on('error', (cause) => setImmediate(() => wanted && receiver.lost(new Error(replyText(cause), { cause }))));
  // Neither waits for the broker, which does not read this connection during a resource alarm.
  const stop = async (): Promise<void> => {
    wanted = false;
  };
  return { address, stop, close: async () => void channel.cancel(consumerTag).catch(() => {}) };
}

/**
 * The broker writes the channel's address into a message that names the pseudo-queue. This one is routed nowhere, and
 * so comes back. It takes permission to write to the default exchange.
 */
function addressOf(channel: ConfirmChannel): Promise<string> {
  return new Promise((resolve, reject) => {
    channel.once('return', ({ properties }: Message) => {
      if (properties.replyTo?.startsWith(`${DIRECT_REPLY_TO}.`)) resolve(properties.replyTo);
    });
    const options = { mandatory: true, replyTo: DIRECT_REPLY_TO };
    channel.sendToQueue(`patchbus.nowhere:${randomUUID()}`, Buffer.alloc(0), options, reject);
  });
}
