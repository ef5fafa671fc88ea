import type { Channel, Message } from 'amqplib';
import { deferred } from '../../src/core/adapter/index.js';
import type { Acknowledgements } from './acknowledgements.js';

/** Well within any `consumer_timeout`, after which the broker would close the channel over the token. */
const RENEWAL = 30_000;

export interface TurnOptions {
  /** The member's own, so that it loses the turn and its messages together. */
  readonly channel: Channel;
  readonly acknowledgements: Acknowledgements;
  /** A queue with a single active consumer, which holds at most one waiting message. */
  readonly queue: string;
  /** Puts a token into that queue. */
  sendToken(): Promise<void>;
  /** Called once, when this member's turn has come. */
  begin(): void;
  lost(cause: unknown): void;
}

/**
 * Keeps one member active on a queue that has no single active consumer, which can only be set when a queue is made.
 * The members consume from a second queue that has one, and whoever is given its token holds it unacknowledged.
 * When that member's channel closes, the broker hands the token to the next.
 */
export async function awaitTurn(options: TurnOptions): Promise<void> {
  const { channel, acknowledgements, queue, sendToken, begin, lost } = options;
  const begun = deferred();
  let token: Message | undefined;
  let renewing = false;
  // Those who wait send one too, in case a policy has let the only token expire.
  const renew = async (): Promise<void> => {
    if (renewing) return;
    renewing = true;
    await sendToken();
    renewing = false;
    if (token) acknowledgements.ack(token);
  };
  await channel.prefetch(1);
  const timer = setInterval(() => renew().catch(lost), RENEWAL).unref();
  channel.once('close', () => clearInterval(timer));
  await channel.consume(queue, (message) => {
    if (!message) return lost(new Error('the broker cancelled the consumer of its queue of turns'));
    acknowledgements.track(message);
    if (!token) begin();
    token = message;
    begun.resolve();
  });
  // An earlier token may get here while a resource alarm holds ours up.
  await Promise.race([sendToken(), begun.promise]);
}
