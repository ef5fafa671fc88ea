/**
 * Kafka's record batches (message format 2). kafkajs's decoder garbles a header named `constructor`, and loses the
 * offsets of a batch that compaction has emptied; its encoder allocates half a kilobyte for each header.
 */
import { readName, sizeOfText, writeText } from '../../shared/buffers.js';
import type { KafkaRecord } from '../native.js';
import { decompress } from './compression.js';
import { crc32c } from './crc32c.js';

export interface OutgoingRecord {
  readonly key: Buffer | null;
  readonly value: Uint8Array | null;
  readonly headers: readonly (readonly [string, string | Uint8Array])[];
}

/** Where the fields of a batch's header lie. */
const AT = {
  length: 8,
  leaderEpoch: 12,
  magic: 16,
  crc: 17,
  attributes: 21,
  lastOffsetDelta: 23,
  firstTimestamp: 27,
  maxTimestamp: 35,
  producerId: 43,
  count: 57,
  records: 61,
} as const;

const COMPRESSION = 0x07;
const LOG_APPEND_TIME = 0x08;
const TRANSACTIONAL = 0x10;
const CONTROL = 0x20;
/** A record's length, attributes, timestamp, offset and header count take no more than this. */
const RECORD_OVERHEAD = 17;

type Field = string | Uint8Array | null;

const lengthOf = (field: Field): number =>
  field === null ? -1 : typeof field === 'string' ? sizeOfText(field) : field.length;
const varintSize = (value: number): number => (value < 64 ? 1 : Math.ceil((33 - Math.clz32(value)) / 7));

function fieldSize(field: Field): number {
  const length = lengthOf(field);
  return varintSize(length) + Math.max(length, 0);
}

/** The bytes that a record's key, value and headers take in a batch. */
export function recordSize({ key, value, headers }: OutgoingRecord): number {
  let size = fieldSize(key) + fieldSize(value);
  for (const [name, text] of headers) size += fieldSize(name) + fieldSize(text);
  return size;
}

/** @param entries Each with its {@link recordSize}. */
export function encodeBatch(entries: readonly { readonly record: OutgoingRecord; readonly size: number }[]): Buffer {
  const out = Buffer.allocUnsafe(entries.reduce((sum, { size }) => sum + size + RECORD_OVERHEAD, AT.records as number));
  let at: number = AT.records;
  const writeVarint = (value: number): void => {
    let rest = ((value << 1) ^ (value >> 31)) >>> 0;
    for (; rest > 0x7f; rest >>>= 7) out[at++] = (rest & 0x7f) | 0x80;
    out[at++] = rest;
  };
  const writeField = (field: Field): void => {
    const length = lengthOf(field);
    writeVarint(length);
    if (typeof field === 'string') writeText(out, at, field);
    else if (field) out.set(field, at);
    at += Math.max(length, 0);
  };
  entries.forEach(({ record: { key, value, headers }, size }, index) => {
    writeVarint(2 + varintSize(index) + varintSize(headers.length) + size);
    // No attributes, and the batch's own timestamp.
    out[at++] = 0;
    out[at++] = 0;
    writeVarint(index);
    writeField(key);
    writeField(value);
    writeVarint(headers.length);
    for (const [name, text] of headers) {
      writeField(name);
      writeField(text);
    }
  });

  const now = BigInt(Date.now());
  // -1 stands for no leader epoch, producer id, producer epoch or sequence number.
  out.fill(0, 0, AT.records).fill(0xff, AT.leaderEpoch, AT.magic).fill(0xff, AT.producerId, AT.count);
  out.writeInt32BE(at - AT.leaderEpoch, AT.length);
  out[AT.magic] = 2;
  out.writeInt32BE(entries.length - 1, AT.lastOffsetDelta);
  out.writeBigInt64BE(now, AT.firstTimestamp);
  out.writeBigInt64BE(now, AT.maxTimestamp);
  out.writeInt32BE(entries.length, AT.count);
  out.writeUInt32BE(crc32c(out.subarray(AT.attributes, at)), AT.crc);
  return out.subarray(0, at);
}

/** A batch as it was fetched. Its header can be read without decompressing it. */
export class Batch {
  readonly bytes: Buffer;

  /** The whole batches in a fetch's response. */
  static split(bytes: Buffer): Batch[] {
    const batches: Batch[] = [];
    for (let at = 0; at + AT.leaderEpoch <= bytes.length; ) {
      const end = at + AT.leaderEpoch + bytes.readUInt32BE(at + AT.length);
      if (end > bytes.length) break;
      batches.push(new Batch(bytes.subarray(at, end)));
      at = end;
    }
    return batches;
  }

  private constructor(bytes: Buffer) {
    this.bytes = bytes;
  }

  /** If not, it is in the format of Kafka 0.10 or before, and nothing else here applies. */
  get current(): boolean {
    return this.bytes.length >= AT.records && this.bytes[AT.magic] === 2;
  }

  get intact(): boolean {
    return crc32c(this.bytes.subarray(AT.attributes)) === this.bytes.readUInt32BE(AT.crc);
  }

  get firstOffset(): number {
    return Number(this.bytes.readBigInt64BE(0));
  }

  /** The offset after its last record, even if compaction has removed that record. */
  get endOffset(): number {
    return this.firstOffset + this.bytes.readInt32BE(AT.lastOffsetDelta) + 1;
  }

  get compression(): number {
    return this.#attributes & COMPRESSION;
  }

  /** Of the producer whose transaction it belongs to, if any. */
  get transactionOf(): bigint | undefined {
    return this.#attributes & TRANSACTIONAL ? this.bytes.readBigInt64BE(AT.producerId) : undefined;
  }

  /** It marks the end of a transaction, and holds no message. */
  get control(): boolean {
    return (this.#attributes & CONTROL) !== 0;
  }

  get #attributes(): number {
    return this.bytes.readInt16BE(AT.attributes);
  }

  /** Throws if the batch is malformed, or takes more than `limit` bytes once decompressed. */
  records(topic: string, partition: number, limit: number): KafkaRecord[] {
    const { bytes, firstOffset } = this;
    const count = bytes.readInt32BE(AT.count);
    if (count <= 0) return [];
    const stamped = (this.#attributes & LOG_APPEND_TIME) !== 0;
    const time = Number(bytes.readBigInt64BE(stamped ? AT.maxTimestamp : AT.firstTimestamp));
    const data = decompress(this.compression, bytes.subarray(AT.records), limit);
    let at = 0;
    const readVarint = (): number => {
      let value = 0;
      for (let scale = 1; scale <= 2 ** 63; scale *= 128) {
        const byte = data[at++];
        if (byte === undefined) break;
        value += (byte & 0x7f) * scale;
        if (byte < 0x80) return value % 2 === 0 ? value / 2 : -(value + 1) / 2;
      }
      throw new RangeError('a record is cut short');
    };
    /** Moves past a field, and returns where it starts, or -1 if it is null. */
    const skipField = (): number => {
      const length = readVarint();
      if (length < 0) return -1;
      at += length;
      if (at > data.length) throw new RangeError('a record is cut short');
      return at - length;
    };
    const readBytes = (): Buffer | null => {
      const start = skipField();
      return start < 0 ? null : data.subarray(start, at);
    };

    const records: KafkaRecord[] = [];
    while (records.length < count) {
      const length = readVarint();
      const end = at + length;
      at++;
      const delay = readVarint();
      const offset = firstOffset + readVarint();
      const key = readBytes();
      const value = readBytes();
      const headers: [string, Buffer | null][] = [];
      for (let left = readVarint(); left > 0; left--) {
        const start = skipField();
        headers.push([start < 0 ? '' : readName(data, start, at), readBytes()]);
      }
      if (at !== end) throw new RangeError('a record has the wrong length');
      records.push({ topic, partition, offset, timestamp: stamped ? time : time + delay, key, value, headers });
    }
    return records;
  }
}
