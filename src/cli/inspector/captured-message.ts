import { isUtf8 } from 'node:buffer';
import { parseContentType } from '../../core/codecs/content-type.js';
import { hasControls } from '../../core/codecs/untyped.js';
import { type Message, packetOf } from '../../core/extension.js';
import { type Payload, payloadOf } from '../output/payload.js';
import type { Searchable } from './search.js';

const MAX_BODY = 16 * 1024;
const MAX_HEADERS = 32;
const MAX_TEXT = 1024;

/** A bounded copy of a message, which holds on to none of the client library's buffers. */
export class CapturedMessage implements Searchable {
  readonly time = Date.now();
  readonly serial: number;
  readonly channel: string;
  readonly body: Buffer;
  readonly contentType: string | undefined;
  readonly contentEncoding: string | undefined;
  readonly tombstone: boolean | undefined;
  readonly error: string | undefined;
  readonly key: string | undefined;
  readonly headerList: Searchable['headerList'];
  readonly #size: number;
  readonly #headersLeftOut: number;
  readonly #metadata: Readonly<Record<string, string | undefined>>;

  constructor(message: Message, whole: Searchable, serial: number) {
    const { id, correlationId, replyTo } = message;
    const { body, headerList: headers } = whole;
    this.serial = serial;
    this.channel = clip(message.channel);
    this.body = Buffer.from(body.subarray(0, MAX_BODY));
    this.contentType = clip(message.contentType);
    this.contentEncoding = whole.contentEncoding;
    this.tombstone = whole.tombstone;
    this.error = whole.error;
    this.key = clip(message.key);
    this.headerList = headers.slice(0, MAX_HEADERS).map(([name, value]) => [clip(name), clip(value)]);
    this.#size = body.length;
    this.#headersLeftOut = Math.max(0, headers.length - MAX_HEADERS);
    this.#metadata = {
      id: clip(id),
      correlationId: clip(correlationId),
      replyTo: clip(replyTo),
      encoding: clip(packetOf(message).contentEncoding),
    };
  }

  /** What the page gets. Bytes travel as hex. */
  toJSON(): object {
    const { serial, time, channel, contentType, key, body } = this;
    const payload = this.#size > body.length && !this.error ? this.#truncatedPayload() : payloadOf(this);
    return {
      serial,
      time,
      channel,
      contentType,
      key,
      ...this.#metadata,
      headers: this.headerList,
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
      const text = new TextDecoder(type?.charset ?? this.contentEncoding, { fatal: true }).decode(this.body, {
        stream: true,
      });
      return type || !hasControls(text) ? { form: 'text', text } : { form: 'bytes' };
    } catch {
      return { form: 'bytes' };
    }
  }
}

function clip<Text extends string | undefined>(text: Text): Text | string {
  return text && text.length > MAX_TEXT ? `${text.slice(0, MAX_TEXT)}…` : text;
}
