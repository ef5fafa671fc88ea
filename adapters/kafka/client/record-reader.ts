import { isUtf8 } from 'node:buffer';
import { MessagingError } from '../../../src/core/adapter/index.js';
import { readName } from '../../shared/buffers.js';
import type { KafkaRecord } from '../native.js';

/** A header takes two bytes in a batch, and about a hundred once it is decoded. */
const MAX_HEADERS = 10_000;

type Header = KafkaRecord['headers'][number];

const rawNames = new WeakMap<Header, Buffer>();

/** The bytes of a received header's name, if they are not UTF-8. */
export const rawNameOf = (header: Header): Buffer | undefined => rawNames.get(header);

/** What the records of one batch have in common. */
export interface BatchInfo {
  readonly topic: string;
  readonly partition: number;
  readonly count: number;
  readonly baseOffset: number;
  readonly timestamp: number;
  /** The broker has set the timestamp, and the records' own are ignored. */
  readonly logAppendTime: boolean;
}

/** Decodes a batch's records one at a time: as objects, small records take many times the memory of their bytes. */
export class RecordReader {
  /** How many records have not been read yet. */
  remaining: number;
  /** The offset of the latest record that `next` came to, even if it threw. */
  offset: number;
  readonly #data: Buffer;
  readonly #batch: BatchInfo;
  #at = 0;

  /** @param data The records, decompressed. */
  constructor(data: Buffer, batch: BatchInfo) {
    this.#data = data;
    this.#batch = batch;
    this.remaining = batch.count;
    this.offset = batch.baseOffset - 1;
  }

  get size(): number {
    return this.#data.length;
  }

  /** Throws `TOO_LARGE` for a record that it has moved past. After any other error, no more can be read. */
  next(): KafkaRecord {
    const { topic, partition, baseOffset, timestamp: first, logAppendTime } = this.#batch;
    const length = this.#varint();
    const end = this.#at + length;
    // The record's attributes, which are unused.
    this.#at++;
    const delta = this.#varint();
    const offset = baseOffset + this.#varint();
    const key = this.#bytes();
    const value = this.#bytes();
    const count = this.#varint();
    const headers: Header[] = [];
    if (count > MAX_HEADERS) this.#at = end;
    else while (headers.length < count) headers.push(this.#header());
    if (this.#at !== end || length <= 0) throw new RangeError('a record has the wrong length');
    this.remaining--;
    this.offset = offset;
    if (count > MAX_HEADERS) throw new MessagingError('TOO_LARGE', `it has more than ${MAX_HEADERS} headers`);
    return { topic, partition, offset, timestamp: logAppendTime ? first : first + delta, key, value, headers };
  }

  #header(): Header {
    const start = this.#skipField();
    const end = this.#at;
    const name = start < 0 ? '' : readName(this.#data, start, end);
    const header: Header = [name, this.#bytes()];
    const raw = name.includes('\ufffd') && this.#data.subarray(start, end);
    if (raw && !isUtf8(raw)) rawNames.set(header, raw);
    return header;
  }

  #varint(): number {
    let value = 0;
    for (let scale = 1; scale <= 2 ** 63; scale *= 128) {
      const byte = this.#data[this.#at++];
      if (byte === undefined) break;
      value += (byte & 0x7f) * scale;
      if (byte < 0x80) return value % 2 === 0 ? value / 2 : -(value + 1) / 2;
    }
    throw new RangeError('a record is cut short');
  }

  /** Moves past a field, and returns where it starts, or -1 if it is null. */
  #skipField(): number {
    const length = this.#varint();
    if (length < 0) return -1;
    this.#at += length;
    if (this.#at > this.#data.length) throw new RangeError('a record is cut short');
    return this.#at - length;
  }

  #bytes(): Buffer | null {
    const start = this.#skipField();
    return start < 0 ? null : this.#data.subarray(start, this.#at);
  }
}
