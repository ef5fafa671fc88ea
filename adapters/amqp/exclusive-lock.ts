import type { Channel, Message } from 'amqplib';
import { deferred } from '../../src/core/adapter/index.js';
import type { Acknowledgements } from './acknowledgements.js';

/** How often the token is replaced. The broker closes a channel that holds a message beyond `consumer_timeout`. */
const RENEWAL_INTERVAL = 30_000;

export interface LockOptions {
  /** The channel that the member consumes on, so that it loses the lock and its messages together. */
  readonly channel: Channel;
  readonly acknowledgements: Acknowledgements;
  /** A queue with a single active consumer, which holds at most one waiting message. */
  readonly queue: string;
  /** Puts a token into that queue. */
  sendToken(): Promise<void>;
  /** Called once, when this member gets the lock. */
  onAcquired(): void;
  lost(cause: unknown): void;
}

/**
 * Implements `exclusive` on a queue without `x-single-active-consumer`, which can only be set when a queue is created.
 * The members consume from a second queue that has it. The one that receives its message, the token, holds the lock
 * and leaves the token unacknowledged. When its channel closes, the broker delivers the token to the next member.
 * Resolves once this member is active or on standby.
 */
export async function acquireLock(options: LockOptions): Promise<void> {
  const { channel, acknowledgements, queue, sendToken, onAcquired, lost } = options;
  const acquired = deferred();
  let token: Message | undefined;
  let renewing = false;
  // Members on standby send a token too, in case a policy has let the only token expire.
  const renew = async (): Promise<void> => {
    if (renewing) return;
    renewing = true;
    await sendToken();
    renewing = false;
    if (token) acknowledgements.ack(token);
  };
  await channel.prefetch(1);
  const timer = setInterval(() => renew().catch(lost), RENEWAL_INTERVAL).unref();
  channel.once('close', () => clearInterval(timer));
  await channel.consume(queue, (message) => {
    if (!message) return lost(new Error('the broker cancelled the consumer of its token queue'));
    acknowledgements.track(message);
    if (!token) onAcquired();
    token = message;
    acquired.resolve();
  });
  // A token that is already in the queue may arrive while a resource alarm blocks the sending of ours.
  await Promise.race([sendToken(), acquired.promise]);
}
