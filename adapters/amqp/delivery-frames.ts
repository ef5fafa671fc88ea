/**
 * Reads the frames that come with every message, in their ordinary forms, and leaves all others to amqplib, which makes
 * a buffer for each field. A test holds the result equal to that of its own decoder.
 */
import type { MessageProperties } from 'amqplib';
import { readName } from '../shared/buffers.js';
import { BASIC_CLASS, Flag, FRAME_END, FRAME_START, FrameType, LONG_STRING } from './frames.js';

/** As amqplib gives a frame to its channel. */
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

/** A field that runs past its frame reads as nonsense, which is thrown away: the reading has not ended with the frame. */
export class FrameReader {
  /** Where the next frame starts. */
  offset = 0;
  #bytes: Buffer = Buffer.alloc(0);
  #at = 0;
  #end = 0;

  /** The frame at `offset`, which moves past it, or nothing if it is not whole or not ordinary. */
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
    const contentType = flags & Flag.contentType ? this.#name() : undefined;
    const headers = flags & Flag.headers ? this.#table() : undefined;
    if (flags & Flag.headers && !headers) return undefined;
    const properties: MessageProperties = {
      contentType,
      contentEncoding: undefined,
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
    // An id that is no UTF-8 has its bytes kept on the other way.
    return properties.correlationId?.includes('\ufffd') ? undefined : properties;
  }

  /** Only one of strings, under names that mean nothing special to JavaScript or to amqplib. */
  #table(): Record<string, string> | undefined {
    const end = this.#number(4) + this.#at;
    if (end > this.#end) return undefined;
    const table: Record<string, string> = {};
    while (this.#at < end) {
      const name = this.#name();
      if (name === '__proto__' || name === '!' || this.#number(1) !== LONG_STRING) return undefined;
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

  /** A short string that is likely to come again. */
  #name(): string {
    return readName(this.#bytes, this.#skip(this.#number(1)), this.#at);
  }

  #text(lengthBytes: number): string {
    return this.#bytes.toString(undefined, this.#skip(this.#number(lengthBytes)), this.#at);
  }

  /** Returns where the skipped bytes start. */
  #skip(count: number): number {
    const start = this.#at;
    this.#at += count;
    return start;
  }
}
