import { isUtf8 } from 'node:buffer';
import { Codecs } from '../../core/codecs/codecs.js';
import { parseContentType } from '../../core/codecs/content-type.js';
import type { Message } from '../../core/extension.js';
import { type EncodedMessage, type Payload, payloadOf } from '../output/payload.js';

const MAX_BODY = 16 * 1024;
const MAX_HEADERS = 32;
const MAX_TEXT = 1024;

const codecs = new Codecs();

/** A bounded copy of a message, which holds on to none of the client library's buffers. */
export class CapturedMessage implements EncodedMessage {
  readonly time = Date.now();
  readonly serial: number;
  readonly channel: string;
  readonly body: Buffer;
  readonly contentType: string | undefined;
  readonly key: string | undefined;
  readonly headers: Readonly<Record<string, string>>;
  readonly #size: number;
  readonly #headersLeftOut: number;
  readonly #metadata: Readonly<Record<string, string | undefined>>;

  constructor(message: Message, serial: number) {
    const { body, id, correlationId, replyTo } = message;
    const headers = Object.entries(message.headers);
    this.serial = serial;
    this.channel = clip(message.channel);
    this.body = Buffer.from(body.subarray(0, MAX_BODY));
    this.contentType = clip(message.contentType);
    this.key = clip(message.key);
    this.headers = Object.fromEntries(headers.slice(0, MAX_HEADERS).map((pair) => pair.map(clip)));
    this.#size = body.length;
    this.#headersLeftOut = Math.max(0, headers.length - MAX_HEADERS);
    this.#metadata = { id: clip(id), correlationId: clip(correlationId), replyTo: clip(replyTo) };
  }

  get data(): unknown {
    return codecs.decode(this.channel, this.body, this.contentType);
  }

  /** What the page gets. Bytes travel as hex. */
  toJSON(): object {
    const { serial, time, channel, contentType, key, body } = this;
    const payload = this.#size > body.length ? this.#truncatedPayload() : payloadOf(this);
    return {
      serial,
      time,
      channel,
      contentType,
      key,
      ...this.#metadata,
      headers: Object.entries(this.headers),
      headersLeftOut: this.#headersLeftOut,
      size: this.#size,
      shown: body.length,
      ...payload,
      ...(payload.form === 'bytes' && this.#asBytes(payload.error)),
    };
  }

  /** A body that failed to decode is shown as text if it is UTF-8, since broken JSON is easier to fix when readable. */
  #asBytes(error: string | undefined): object {
    return error && isUtf8(this.body)
      ? { form: 'text', text: this.body.toString() }
      : { text: this.body.toString('hex') };
  }

  /** A truncated body no longer parses, and may end in the middle of a character. */
  #truncatedPayload(): Payload {
    const type = this.contentType ? parseContentType(this.contentType) : undefined;
    if (type?.form === 'bytes') return { form: 'bytes' };
    try {
      const text = new TextDecoder(type?.charset, { fatal: true }).decode(this.body, { stream: true });
      return { form: 'text', text };
    } catch {
      return { form: 'bytes' };
    }
  }
}

function clip<Text extends string | undefined>(text: Text): Text | string {
  return text && text.length > MAX_TEXT ? `${text.slice(0, MAX_TEXT)}…` : text;
}
