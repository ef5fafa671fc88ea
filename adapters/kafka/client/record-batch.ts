/**
 * Kafka's record batches (message format 2). kafkajs's decoder garbles a header named `constructor`, and loses the
 * offsets of a batch that compaction has emptied; its encoder allocates half a kilobyte for each header.
 */
import { sizeOfText, writeText } from '../../shared/buffers.js';
import { decompress } from './compression.js';
import { crc32c } from './crc32c.js';
import { RecordReader } from './record-reader.js';

export type OutgoingHeader = readonly [name: string | Uint8Array, value: string | Uint8Array | null];

export interface OutgoingRecord {
  readonly key: Buffer | null;
  readonly value: Uint8Array | null;
  readonly headers: readonly OutgoingHeader[];
}

/** The byte position of each field in a batch's header. */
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
    // The record's attributes and its timestamp delta, both zero.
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
export class RecordBatch {
  readonly bytes: Buffer;

  /** Splits fetched bytes into batches. A last batch that the broker has truncated is left out. */
  static split(bytes: Buffer): RecordBatch[] {
    const batches: RecordBatch[] = [];
    for (let at = 0; at + AT.leaderEpoch <= bytes.length; ) {
      const end = at + AT.leaderEpoch + bytes.readUInt32BE(at + AT.length);
      if (end > bytes.length) break;
      batches.push(new RecordBatch(bytes.subarray(at, end)));
      at = end;
    }
    return batches;
  }

  private constructor(bytes: Buffer) {
    this.bytes = bytes;
  }

  /** If false, the batch has the format of Kafka 0.10 or older, and no other member of this class applies. */
  get isFormat2(): boolean {
    return this.bytes.length >= AT.records && this.bytes[AT.magic] === 2;
  }

  get checksumValid(): boolean {
    return crc32c(this.bytes.subarray(AT.attributes)) === this.bytes.readUInt32BE(AT.crc);
  }

  get baseOffset(): number {
    return Number(this.bytes.readBigInt64BE(0));
  }

  /** The offset after its last record, even if compaction has removed that record. */
  get endOffset(): number {
    return this.baseOffset + this.bytes.readInt32BE(AT.lastOffsetDelta) + 1;
  }

  get count(): number {
    return this.bytes.readInt32BE(AT.count);
  }

  get compression(): number {
    return this.#attributes & COMPRESSION;
  }

  /** The id of the batch's producer, if the batch is part of a transaction. */
  get transactionalProducerId(): bigint | undefined {
    return this.#attributes & TRANSACTIONAL ? this.bytes.readBigInt64BE(AT.producerId) : undefined;
  }

  /** A control batch marks the commit or abort of a transaction, and holds no message. */
  get isControl(): boolean {
    return (this.#attributes & CONTROL) !== 0;
  }

  get #attributes(): number {
    return this.bytes.readInt16BE(AT.attributes);
  }

  /** Decompresses the batch. Throws if that fails, or gives more than `limit` bytes. */
  open(topic: string, partition: number, limit: number): RecordReader {
    const { bytes, baseOffset, count } = this;
    const logAppendTime = (this.#attributes & LOG_APPEND_TIME) !== 0;
    const timestamp = Number(bytes.readBigInt64BE(logAppendTime ? AT.maxTimestamp : AT.firstTimestamp));
    const data = decompress(this.compression, bytes.subarray(AT.records), limit);
    return new RecordReader(data, { topic, partition, count, baseOffset, timestamp, logAppendTime });
  }
}
