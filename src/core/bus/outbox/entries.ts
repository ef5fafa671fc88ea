import { MessagingError } from '../../errors/messaging-error.js';
import type { OutboxEntry } from './store.js';

/** Checks an entry from a user's store. A database gives `null` for an absent field, which would read as expired. */
export function checkedEntry({ position, message }: OutboxEntry): OutboxEntry {
  if (typeof message?.channel !== 'string' || !ArrayBuffer.isView(message.body)) {
    const text = 'read() must give each message back with "channel" as a string and "body" as a Uint8Array.';
    throw new MessagingError('INVALID_OPTION', text);
  }
  return {
    position,
    message: {
      channel: message.channel,
      body: message.body,
      contentType: message.contentType ?? undefined,
      headers: message.headers ?? {},
      key: message.key ?? undefined,
      id: message.id ?? undefined,
      retain: message.retain ?? undefined,
      tombstone: message.tombstone ?? undefined,
      expiresAt: message.expiresAt ?? undefined,
    },
  };
}
