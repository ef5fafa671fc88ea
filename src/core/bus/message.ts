import type { Packet } from '../adapter/contract.js';
import { NO_PARAMS, type Params } from '../channels/typed-channel.js';
import type { Codecs } from '../codecs/codecs.js';
import { fromUtf8, plainBytes } from '../codecs/utf8.js';
import { checkOptions, rule } from '../options/check-options.js';
import { readRequestMetadata, withoutProtocolHeaders } from './request/protocol.js';

/** A received message. */
export interface Message<Data = unknown, P = Params> {
  readonly channel: string;
  /** The payload, decoded on first read; that read throws `DECODE` if it cannot be. Middleware may replace it. */
  data: Data;
  /** The payload as it travelled. It may be a view into a larger buffer. */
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
  /** Aborts when the work is no longer wanted here: the requester has gone, or the broker has the message back. */
  readonly signal: AbortSignal;
  /** The client library's own object. */
  readonly native: unknown;
  /** Tells the broker that the message is done with. The first settlement wins; later ones do nothing. */
  readonly ack: () => void;
  /** Asks for the message again after the retry delay or, with `requeue: false`, sends it to the dead letters. */
  readonly nack: (options?: { requeue?: boolean }) => void;
}

/** The life cycle behind a message. */
export interface Acknowledger {
  readonly signal: AbortSignal;
  ack(): void;
  nack(requeue: boolean): void;
}

/** What a message is made from. */
export interface RawMessage {
  readonly packet: Packet;
  readonly native?: unknown;
  /** Shown in place of the packet's. */
  readonly channel?: string;
}

/**
 * Lists, with commas, the places and relay routes that a message has been through. Handlers do not see it: a new
 * message that inherited it with the other headers would be taken for one that had been relayed already.
 */
export const VIA_HEADER = 'patchbus-via';

const UNREAD = Symbol('unread');
const NACK_RULES = { requeue: rule.boolean };

export class ReceivedMessage implements Message {
  readonly channel: string;
  readonly contentType: string | undefined;
  readonly headers: Readonly<Record<string, string>>;
  readonly key: string | undefined;
  readonly id: string | undefined;
  readonly replyTo: string | undefined;
  readonly params: Params;
  readonly attempt: number;
  readonly #raw: RawMessage;
  readonly #codecs: Codecs;
  readonly #acknowledger: Acknowledger;
  #data: unknown = UNREAD;

  /** For the layers that pass a message on as it came. */
  static packetOf(message: Message): Packet {
    return (message as ReceivedMessage).#raw.packet;
  }

  constructor(raw: RawMessage, codecs: Codecs, acknowledger: Acknowledger, attempt = 1, params: Params = NO_PARAMS) {
    const { packet } = raw;
    this.channel = raw.channel ?? packet.channel;
    this.contentType = packet.contentType;
    const headers = withoutProtocolHeaders(packet.headers);
    if (VIA_HEADER in headers) delete headers[VIA_HEADER];
    this.headers = headers;
    this.key = packet.key;
    this.id = packet.id;
    this.replyTo = packet.replyTo;
    this.params = params;
    this.attempt = attempt;
    this.#raw = raw;
    this.#codecs = codecs;
    this.#acknowledger = acknowledger;
  }

  get data(): unknown {
    if (this.#data === UNREAD) {
      const { tombstone, body } = this.#raw.packet;
      this.#data = tombstone ? null : this.#codecs.decode(this.channel, body, this.contentType);
    }
    return this.#data;
  }

  set data(data: unknown) {
    this.#data = data;
  }

  get body(): Uint8Array {
    return plainBytes(this.#raw.packet.body);
  }

  get correlationId(): string | undefined {
    const { packet } = this.#raw;
    return readRequestMetadata(packet)?.label ?? (packet.correlationId && fromUtf8(packet.correlationId));
  }

  get signal(): AbortSignal {
    return this.#acknowledger.signal;
  }

  get native(): unknown {
    return this.#raw.native;
  }

  // Getters, so that `({ data, ack }) => …` works.
  get ack(): Message['ack'] {
    return () => this.#acknowledger.ack();
  }

  get nack(): Message['nack'] {
    return (options) => {
      checkOptions('nack()', options, NACK_RULES);
      this.#acknowledger.nack(options?.requeue ?? true);
    };
  }

  /** Shows the payload, which as a getter would be missing from logs. */
  toJSON(): object {
    const fields = { ...this, correlationId: this.correlationId };
    try {
      return { ...fields, data: this.data };
    } catch {
      return { ...fields, body: this.body };
    }
  }

  [Symbol.for('nodejs.util.inspect.custom')](): object {
    return this.toJSON();
  }
}
