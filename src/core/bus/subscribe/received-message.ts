import type { Delivery, Packet } from '../../adapter/contract.js';
import { NO_PARAMS, type Params } from '../../channels/typed-channel.js';
import type { Reader } from '../../codecs/big-integers.js';
import type { Codecs } from '../../codecs/codecs.js';
import { fromUtf8, plainBytes } from '../../codecs/utf8.js';
import { checkOptions, rule } from '../../options/check-options.js';
import type { Message } from '../message.js';
import type { Recipient } from '../middleware.js';
import { readRequestMetadata } from '../request/protocol.js';
import { handlerHeaders } from '../reserved-headers.js';
import type { InFlightMessage } from './in-flight-message.js';

/** Carries out `message.ack()` and `message.nack()`. */
export interface Acknowledger {
  ack(inFlight: InFlightMessage): unknown;
  nack(inFlight: InFlightMessage, requeue: boolean): void;
}

/** What the messages of one subscription, responder or request have in common. */
export interface ReceiveConfig {
  readonly codecs: Codecs;
  readonly recipient: Recipient;
  readonly readParams: ((channel: string) => Params) | undefined;
  /** Only a subscription has one: a request is settled by its reply, and a reply as it arrives. */
  readonly acknowledger: Acknowledger | undefined;
}

const UNREAD = Symbol('unread');
const NACK_RULES = { requeue: rule.boolean };

/** The packet that a handler's message was made from. */
export const packetOf = (message: Message): Packet => ReceivedMessage.packetOf(message as ReceivedMessage);

/** The message's data with every integer exact: by default as a filter string tests it, or else for a local event. */
export const exactDataOf = (message: Message, reader: Exclude<Reader, 'handler'> = 'filter'): unknown =>
  ReceivedMessage.exactDataOf(message as ReceivedMessage, reader);

/** The `Message` that handlers get. Each attempt has a new one. */
export class ReceivedMessage implements Message {
  readonly channel: string;
  readonly contentType: string | undefined;
  readonly headers: Readonly<Record<string, string>>;
  readonly key: string | undefined;
  readonly id: string | undefined;
  readonly replyTo: string | undefined;
  readonly params: Params;
  readonly attempt: number;
  readonly #config: ReceiveConfig;
  readonly #delivery: Delivery;
  readonly #inFlight: InFlightMessage | undefined;
  /** What the codecs made of the body, before its large numbers are put in a reader's form. */
  #decoded: unknown = UNREAD;
  #data: unknown = UNREAD;

  static packetOf(message: ReceivedMessage): Packet {
    return message.#delivery.packet;
  }

  static exactDataOf(message: ReceivedMessage, reader: Reader): unknown {
    if (message.#data === UNREAD) return message.#read(reader);
    return message.#config.codecs.bigIntegers.restore(message.#data, message.#decoded, reader, message.channel);
  }

  constructor(config: ReceiveConfig, delivery: Delivery, inFlight: InFlightMessage | undefined) {
    const { packet } = delivery;
    const { recipient, readParams } = config;
    // A reply shows its request's channel, since its own address means nothing to the caller.
    this.channel = recipient.kind === 'reply' ? recipient.pattern : packet.channel;
    this.contentType = packet.contentType;
    this.headers = handlerHeaders(packet.headers);
    this.key = packet.key;
    this.id = packet.id;
    this.replyTo = packet.replyTo;
    this.params = readParams ? readParams(packet.channel) : NO_PARAMS;
    this.attempt = inFlight?.attempt ?? 1;
    this.#config = config;
    this.#delivery = delivery;
    this.#inFlight = inFlight;
  }

  get data(): unknown {
    if (this.#data === UNREAD) this.#data = this.#read('handler');
    return this.#data;
  }

  set data(data: unknown) {
    this.#data = data;
  }

  get body(): Uint8Array {
    return plainBytes(this.#delivery.packet.body);
  }

  get correlationId(): string | undefined {
    const { packet } = this.#delivery;
    return readRequestMetadata(packet)?.label ?? (packet.correlationId && fromUtf8(packet.correlationId));
  }

  get signal(): AbortSignal {
    return this.#inFlight?.signal ?? new AbortController().signal;
  }

  get native(): unknown {
    return this.#delivery.native;
  }

  // Getters, so that `({ data, ack }) => …` works.
  get ack(): Message['ack'] {
    return () => void (this.#inFlight && this.#config.acknowledger?.ack(this.#inFlight));
  }

  get nack(): Message['nack'] {
    return (options) => {
      checkOptions('nack()', options, NACK_RULES);
      if (this.#inFlight) this.#config.acknowledger?.nack(this.#inFlight, options?.requeue ?? true);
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

  #read(reader: Reader): unknown {
    const { codecs } = this.#config;
    const { packet } = this.#delivery;
    if (this.#decoded === UNREAD) this.#decoded = codecs.decodePacket(packet, undefined, this.channel);
    return codecs.bigIntegers.dataOf(this.#decoded, reader, this.channel, packet);
  }
}
