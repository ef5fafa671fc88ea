/** The part of the adapter contract that describes a message. */

/** An encoded message. The adapter maps each field to the protocol's own field for it, if there is one. */
export interface Packet {
  readonly channel: string;
  /** The payload, which the adapter passes on untouched. */
  readonly body: Uint8Array;
  readonly contentType?: string | undefined;
  /**
   * The compression or charset of `body`, if the protocol has a field for that. A copy that goes to another protocol
   * also has it as the header `content-encoding`, so an adapter without such a field ignores this one.
   */
  readonly contentEncoding?: string | undefined;
  /** Excludes headers that carry the other fields. The names are untrusted input: one may be `__proto__`. */
  readonly headers: Readonly<Record<string, string>>;
  /**
   * Every value of each header that was received more than once, or as bytes that are not UTF-8. `splitHeaders` sets
   * it. A protocol that can carry repeats or bytes sends what `valuesOf` returns.
   */
  readonly headerValues?: ReadonlyMap<string, readonly HeaderValue[]> | undefined;
  /** The ordering key. If the protocol has no field for it, send it as the header {@link KEY_HEADER}. */
  readonly key?: string | undefined;
  /** The raw bytes of a received key that is not UTF-8. When set on an outgoing copy, send it in place of `key`. */
  readonly keyBytes?: Uint8Array | undefined;
  /** The message's id. If the protocol has no field for it, send it as the header {@link ID_HEADER}. */
  readonly id?: string | undefined;
  /** Bytes, because a third-party client's id must be returned in the reply exactly as it arrived. */
  readonly correlationId?: Uint8Array | undefined;
  /**
   * When sending: the `pattern` of one of this connection's `'inbox'` consumers, which the adapter translates to a
   * broker address. When receiving: the requester's address, in any form that `send` accepts as a reply's `channel`.
   */
  readonly replyTo?: string | undefined;
  /**
   * The payload is `null`. When sending, `body` holds the JSON text `null`, for brokers that have no tombstones. When
   * receiving, the core ignores `body`.
   */
  readonly tombstone?: boolean | undefined;
  /** Set by the adapter that received the message. The core passes it on with each copy. */
  readonly original?: OriginalMessage | undefined;
}

/** One value of a header, as it travels. */
export type HeaderValue = string | Uint8Array;

/**
 * A received message in its protocol's own terms. An adapter that is given one of its own `protocol` with a copy sends
 * every property and header as it came, except where the packet's fields have changed.
 */
export interface OriginalMessage {
  readonly protocol: string;
  /** Whatever the adapter needs for that. The core does not read it. */
  readonly message: unknown;
  /** Names what the message has that the packet's fields do not hold, and that another protocol therefore loses. */
  untranslated?(): readonly string[];
}

/** The header that carries a packet's `id` if the protocol has no field for it. */
export const ID_HEADER = 'message-id';
/** The header that carries a packet's `key` if the protocol has no field for it. */
export const KEY_HEADER = 'message-key';

/** A packet, and the options for sending it. */
export interface OutgoingPacket extends Packet {
  /**
   * - `'event'`: succeeds even if there is no subscriber.
   * - `'request'`: rejects with `NO_RESPONDER` if the broker can tell that there is no subscriber.
   * - `'reply'`: `channel` is a request's `replyTo`, which is untrusted input that the core has not checked. Reject
   *   with `INVALID_CHANNEL` if sending to it would break the connection. Succeeds even if the requester is gone.
   */
  readonly kind: 'event' | 'request' | 'reply';
  /** Whether `send` waits for the broker's confirmation. False for `'at-most-once'`. */
  readonly confirm: boolean;
  /** The payload is bytes, not text or JSON. For adapters without `headers`, which get no `contentType`. */
  readonly binary?: boolean | undefined;
  /**
   * It is a copy of a received message: a dead letter, or one that is redriven or relayed. Nobody can correct its
   * metadata, so escape or leave out what the protocol cannot carry and report it as `altered`, instead of rejecting.
   */
  readonly copy?: boolean | undefined;
  /** Asks the broker to keep it as the channel's last message. See {@link Capabilities.retain}. */
  readonly retain?: boolean | undefined;
  /** Whole milliseconds, at least 1. Set only with the `ttl` capability. */
  readonly ttl?: number | undefined;
}
