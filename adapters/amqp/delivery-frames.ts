/**
 * A fast decoder for the common forms of the frames that come with every message. All other frames are left to amqplib,
 * which allocates a buffer for each field. A test checks that both decoders give the same result. Properties are read
 * here only if nothing is lost in decoding them, because a copy of the message is encoded again from the result.
 */
import type { MessageProperties } from 'amqplib';
import { readName } from '../shared/buffers.js';
import { BASIC_CLASS, Flag, FRAME_END, FRAME_START, FrameType, LONG_STRING } from './frames.js';

/** A decoded frame, in the shape that amqplib's channels expect. */
export interface Frame {
  readonly id?: number;
  readonly channel: number;
  readonly size?: number;
  readonly fields?: object;
  readonly content?: Buffer;
}

const DELIVER = (BASIC_CLASS << 16) | 60;
const ACK = (BASIC_CLASS << 16) | 80;
const KNOWN_FLAGS = Object.values(Flag).reduce<number>((all, flag) => all | flag, 0);

/** Fields are read without bounds checks. Instead, a result is discarded unless reading stops at the frame's end. */
export class FrameReader {
  /** Where the next frame starts. */
  offset = 0;
  #bytes: Buffer = Buffer.alloc(0);
  #at = 0;
  #end = 0;
  /** A string among the current properties may not have been UTF-8. */
  #lossy = false;

  /** Reads the frame at `offset` and advances. Returns `undefined` if it is incomplete or of an uncommon form. */
  read(bytes: Buffer, maxSize: number): Frame | undefined {
    const start = this.offset;
    if (start + FRAME_START > bytes.length) return undefined;
    const size = bytes.readUInt32BE(start + 3);
    this.#bytes = bytes;
    this.#at = start + FRAME_START;
    this.#end = this.#at + size;
    if (bytes[this.#end] !== FRAME_END || size > maxSize) return undefined;
    const frame = this.#payload(bytes[start], bytes.readUInt16BE(start + 1));
    if (!frame || this.#at !== this.#end) return undefined;
    this.offset = this.#end + 1;
    return frame;
  }

  #payload(type: number | undefined, channel: number): Frame | undefined {
    if (type === FrameType.body)
      return { channel, content: this.#bytes.subarray(this.#skip(this.#end - this.#at), this.#at) };
    const id = this.#number(4);
    if (type === FrameType.header && id === BASIC_CLASS << 16) {
      const size = this.#long();
      const fields = this.#properties();
      return fields && { id: BASIC_CLASS, channel, size, fields };
    }
    if (type !== FrameType.method) return undefined;
    if (id === ACK) return { id, channel, fields: { deliveryTag: this.#long(), multiple: this.#bit() } };
    if (id !== DELIVER) return undefined;
    const fields = {
      consumerTag: this.#name(),
      deliveryTag: this.#long(),
      redelivered: this.#bit(),
      exchange: this.#name(),
      routingKey: this.#name(),
    };
    return { id, channel, fields };
  }

  #properties(): MessageProperties | undefined {
    const flags = this.#number(2);
    if (flags & ~KNOWN_FLAGS) return undefined;
    this.#lossy = false;
    const contentType = flags & Flag.contentType ? this.#name() : undefined;
    const contentEncoding = flags & Flag.contentEncoding ? this.#name() : undefined;
    const headers = flags & Flag.headers ? this.#table() : undefined;
    if (flags & Flag.headers && !headers) return undefined;
    const properties: MessageProperties = {
      contentType,
      contentEncoding,
      headers,
      deliveryMode: flags & Flag.deliveryMode ? this.#number(1) : undefined,
      priority: undefined,
      correlationId: flags & Flag.correlationId ? this.#text(1) : undefined,
      replyTo: flags & Flag.replyTo ? this.#name() : undefined,
      expiration: flags & Flag.expiration ? this.#name() : undefined,
      messageId: flags & Flag.messageId ? this.#text(1) : undefined,
      timestamp: undefined,
      type: undefined,
      userId: undefined,
      appId: undefined,
      clusterId: undefined,
    };
    return this.#lossy ? undefined : properties;
  }

  /** Reads only a table of strings, whose names stand once and have no special meaning to JavaScript or to amqplib. */
  #table(): Record<string, string> | undefined {
    const end = this.#number(4) + this.#at;
    if (end > this.#end) return undefined;
    const table: Record<string, string> = {};
    while (this.#at < end) {
      const name = this.#name();
      if (name === '__proto__' || name === '!' || Object.hasOwn(table, name)) return undefined;
      if (this.#number(1) !== LONG_STRING) return undefined;
      table[name] = this.#text(4);
    }
    return this.#at === end ? table : undefined;
  }

  #bit(): boolean {
    return (this.#number(1) & 1) === 1;
  }

  #long(): number {
    return this.#number(4) * 2 ** 32 + this.#number(4);
  }

  #number(bytes: number): number {
    let value = 0;
    for (let at = this.#skip(bytes); at < this.#at; at++) value = value * 256 + (this.#bytes[at] ?? 0);
    return value;
  }

  /** A short string that is likely to repeat, and so is cached. */
  #name(): string {
    return this.#checked(readName(this.#bytes, this.#skip(this.#number(1)), this.#at));
  }

  #text(lengthBytes: number): string {
    return this.#checked(this.#bytes.toString(undefined, this.#skip(this.#number(lengthBytes)), this.#at));
  }

  #checked(text: string): string {
    if (text.includes('\ufffd')) this.#lossy = true;
    return text;
  }

  /** Returns where the skipped bytes start. */
  #skip(count: number): number {
    const start = this.#at;
    this.#at += count;
    return start;
  }
}
