import { MessagingError, type OutgoingPacket, quote } from '../../src/core/adapter/index.js';
import { DIRECT_REPLY_TO, isShortString } from './names.js';

const MAX_REMEMBERED = 1000;

/**
 * Remembers bad reply addresses from requesters. RabbitMQ 3 ends the whole connection over a direct reply-to address
 * that is malformed or from another cluster, and a client cannot recognise one beforehand. Without this record, each
 * reply to such an address would cost several reconnections.
 */
export class ReplyAddresses {
  /** `'fatal'`: a reply to it was alone in flight when the connection ended. `'suspect'`: it was one of several. */
  readonly #known = new Map<string, 'suspect' | 'fatal'>();

  /** Throws `INVALID_CHANNEL` for an address that cannot be used. */
  check(address: string): void {
    if (isShortString(address) && this.#known.get(address) !== 'fatal') return;
    const text = `The broker cannot route to the requester's reply address ${quote(address)}.`;
    throw new MessagingError('INVALID_CHANNEL', `${text} It is malformed, or belongs to another cluster.`);
  }

  isSuspect({ kind, channel }: OutgoingPacket): boolean {
    return kind === 'reply' && this.#known.has(channel);
  }

  confirmed({ kind, channel }: OutgoingPacket): void {
    if (kind === 'reply') this.#known.delete(channel);
  }

  /** The broker ended the connection with an internal error while these were unconfirmed. */
  connectionFailed(packets: readonly OutgoingPacket[]): void {
    for (const { kind, channel } of packets) {
      if (kind !== 'reply' || !channel.startsWith(DIRECT_REPLY_TO)) continue;
      this.#known.set(channel, packets.length === 1 ? 'fatal' : 'suspect');
    }
    for (const oldest of this.#known.keys()) {
      if (this.#known.size <= MAX_REMEMBERED) break;
      this.#known.delete(oldest);
    }
  }
}
