import type { Params } from '../channels/typed-channel.js';

/** A received message. */
export interface Message<Data = unknown, P = Params> {
  readonly channel: string;
  /**
   * The payload, decoded on first read. That read throws `DECODE` if it cannot be, and `TOO_LARGE` if it decompresses
   * to more than `maxMessageBytes`. Middleware may replace it.
   */
  data: Data;
  /** The payload as it travelled, still compressed if it was. It may be a view into a larger buffer. */
  readonly body: Uint8Array;
  readonly contentType: string | undefined;
  readonly headers: Readonly<Record<string, string>>;
  readonly key: string | undefined;
  readonly id: string | undefined;
  readonly correlationId: string | undefined;
  /** Where a request wants its reply, as the broker spells it. */
  readonly replyTo: string | undefined;
  /** The values in a typed channel's template. */
  readonly params: P;
  /** 1 at first, and higher for each retry or redelivery that is known of. */
  readonly attempt: number;
  /** Aborts when the result is no longer wanted: the requester has gone, or the broker has taken the message back. */
  readonly signal: AbortSignal;
  /** The client library's own object. */
  readonly native: unknown;
  /** Tells the broker that the message has been handled. Only the first `ack` or `nack` counts. */
  readonly ack: () => void;
  /** Asks for the message again after the retry delay or, with `requeue: false`, sends it to the dead letters. */
  readonly nack: (options?: { requeue?: boolean }) => void;
}
