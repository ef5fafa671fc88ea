/** A published message, as an outbox keeps it. Give back every field as it was given. */
export interface OutboxMessage {
  readonly channel: string;
  readonly body: Uint8Array;
  readonly contentType?: string | undefined;
  readonly headers: Readonly<Record<string, string>>;
  readonly key?: string | undefined;
  readonly id?: string | undefined;
  readonly retain?: boolean | undefined;
  /** The payload is `null`. */
  readonly tombstone?: boolean | undefined;
  /** When its `ttl` runs out, in milliseconds since the epoch. */
  readonly expiresAt?: number | undefined;
}

/** A message and its position in an outbox. */
export interface OutboxEntry {
  /** The outbox's own name for the entry, such as a row number. The bus only hands it back. */
  readonly position: string;
  readonly message: OutboxMessage;
}

/**
 * Durable storage for publishes, first in, first out. `diskOutbox` from `patchbus/outbox` is one; implement this to use
 * your own database. It serves one bus, which makes one call at a time and tries a failed one again later.
 */
export interface Outbox {
  /**
   * Adds the messages behind all others, and resolves once they would survive a crash. If it rejects it should have
   * stored none of them. Reject with a `MessagingError` of code `OVERFLOW` when full.
   */
  append(messages: readonly OutboxMessage[]): Promise<void>;
  /**
   * The oldest entries, in order: from the start, or those behind `after`, which may have been removed since. It may
   * return fewer than `limit`, but none only if there are none.
   */
  read(limit: number, after?: string): Promise<OutboxEntry[]>;
  /** Deletes entries that the broker has. If a crash undoes this, they are only sent twice. */
  remove(positions: readonly string[]): Promise<void>;
  /** Takes an entry that cannot be sent, by a fault of its own, out of the queue, and keeps it for a person to look at. */
  setAside(position: string, reason: string): Promise<void>;
  /**
   * Only for a store that gains entries other than by `append`. It adds them behind all others, under new positions,
   * and then calls `listener`. Returns a function that removes the listener.
   */
  watch?(listener: () => void): () => void;
  /** Called last, when the bus closes or fails to connect. */
  close?(): Promise<void>;
}
