import { Fifo, MessagingError, quote, reasonOf } from '../../../src/core/adapter/index.js';
import { canDecompress } from '../client/compression.js';
import { RecordBatch } from '../client/record-batch.js';
import type { RecordReader } from '../client/record-reader.js';
import type { FetchedPartition, Partition } from '../client/requests.js';
import { channelOf } from '../names.js';
import type { KafkaRecord } from '../native.js';

/** An offset in a partition. `topicId` is kept because the offset is invalid once the topic has been recreated. */
export interface Position extends Partition {
  readonly topicId: string | undefined;
  readonly offset: number;
}

/** How many offsets deliveries may run ahead of the oldest unsettled one. This bounds what a crash redelivers. */
const MAX_AHEAD = 100_000;

/** In `unsettled`: the message was held back until the consumer stopped, so nothing will settle it. */
export const NEVER_DELIVERED = Number.POSITIVE_INFINITY;

/** Thrown by `take` for the records that it has had to skip. */
export class SkippedRecords extends Error {
  readonly error: MessagingError;
  readonly count: number;

  constructor(error: MessagingError, count: number) {
    super(error.message);
    this.error = error;
    this.count = count;
  }
}

interface BufferedBatch {
  readonly batch: RecordBatch;
  /** The first offset that has yet to be decoded. */
  from: number;
  /** Set once the batch has been decompressed. */
  records?: RecordReader;
}

/** One consumer's offsets and buffer for one partition. A fetched batch is decoded only when its records are needed. */
export class PartitionState implements Partition {
  readonly topic: string;
  readonly partition: number;
  readonly topicId: string | undefined;
  readonly channel: string;
  fetchOffset: number;
  /** The size of the batches that have been fetched and not yet decoded. */
  bufferedBytes = 0;
  /** Nothing at or past this offset is delivered. */
  limit = Number.POSITIVE_INFINITY;
  paused = false;
  /** Where the log ended at the latest fetch. */
  logEnd = 0;
  /** If set, a record from before this time is not what the subscriber asked for. */
  expectedSince: number | undefined;
  /**
   * The offsets delivered and not yet acknowledged, oldest first, each with its place among all of the consumer's
   * deliveries. `rewind` replaces the map, so older acks do not affect it.
   */
  unsettled = new Map<number, number>();
  /** The group's offset, as far as this member knows. */
  committedOffset = 0;
  /** In a group that redelivers: the offsets that have been delivered, from `committedOffset` on. */
  readonly uncommitted = new Fifo<number>();
  /** With `countDeliveries`: how often each offset has been delivered without being acknowledged. */
  deliveryCounts: Map<number, number> | undefined;
  readonly #batches = new Fifo<BufferedBatch>();
  #next: KafkaRecord | undefined;
  #cachedSettledOffset = 0;

  constructor({ topic, partition, topicId, offset }: Position) {
    this.topic = topic;
    this.partition = partition;
    this.topicId = topicId;
    this.channel = channelOf(topic);
    this.fetchOffset = offset;
  }

  /** Every offset below this has been delivered, or was skipped. */
  get deliveredOffset(): number {
    return this.#next?.offset ?? this.#batches.peek()?.from ?? this.fetchOffset;
  }

  /** Every offset below this has been settled, so it can be committed. */
  get settledOffset(): number {
    return this.unsettled.keys().next().value ?? this.deliveredOffset;
  }

  get empty(): boolean {
    return !this.#next && this.#batches.size === 0;
  }

  /** The decompressed size of the batch that is being decoded. */
  get openBytes(): number {
    return this.#batches.peek()?.records?.size ?? 0;
  }

  /** Whether the next `take` starts on a compressed batch. */
  get mustDecompress(): boolean {
    const first = this.#next ? undefined : this.#batches.peek();
    return first !== undefined && !first.records && first.batch.compression !== 0;
  }

  get tooFarAhead(): boolean {
    if (this.deliveredOffset - this.#cachedSettledOffset < MAX_AHEAD) return false;
    this.#cachedSettledOffset = this.settledOffset;
    return this.deliveredOffset - this.#cachedSettledOffset >= MAX_AHEAD;
  }

  toString(): string {
    return `partition ${this.partition} of the topic ${quote(this.topic)}`;
  }

  positionAt(offset: number): Position {
    return { topic: this.topic, partition: this.partition, topicId: this.topicId, offset };
  }

  /** Returns how many of the delivered messages lie below the new offset. */
  markCommitted(offset: number): number {
    const { size } = this.uncommitted;
    this.committedOffset = offset;
    while ((this.uncommitted.peek() ?? offset) < offset) this.uncommitted.shift();
    return size - this.uncommitted.size;
  }

  /**
   * Buffers the fetched batches, except those of aborted transactions. Stops at an unreadable batch, and returns it.
   */
  addFetched({ batches, aborted, logEnd }: FetchedPartition): RecordBatch | undefined {
    this.logEnd = logEnd;
    const upcoming = aborted.toSorted((a, b) => b.firstOffset - a.firstOffset);
    const abortedProducers = new Set<bigint | undefined>();
    for (const batch of RecordBatch.split(batches)) {
      if (!batch.isFormat2 || !batch.checksumValid || !canDecompress(batch.compression)) return batch;
      const { endOffset, transactionalProducerId: producerId } = batch;
      while ((upcoming.at(-1)?.firstOffset ?? endOffset) < endOffset) abortedProducers.add(upcoming.pop()?.producerId);
      if (batch.isControl) {
        abortedProducers.delete(producerId);
      } else if (!abortedProducers.has(producerId) && endOffset > this.fetchOffset && batch.count > 0) {
        this.#batches.push({ batch, from: Math.max(batch.baseOffset, this.fetchOffset) });
        this.bufferedBytes += batch.bytes.length;
      }
      this.fetchOffset = Math.max(this.fetchOffset, endOffset);
    }
    return undefined;
  }

  /** Returns the next record below `limit`. Throws {@link SkippedRecords} for what cannot be decoded. */
  take(maxBatchBytes: number): KafkaRecord | undefined {
    while (!this.#next && this.#batches.size > 0) this.#decodeNext(maxBatchBytes);
    const record = this.#next;
    if (!record || record.offset >= this.limit) return undefined;
    this.#next = undefined;
    return record;
  }

  /** Starts again from an earlier offset. */
  rewind(offset: number): void {
    this.#batches.clear();
    this.#next = undefined;
    this.bufferedBytes = 0;
    this.#cachedSettledOffset = 0;
    this.unsettled = new Map();
    this.uncommitted.clear();
    this.deliveryCounts &&= new Map();
    this.fetchOffset = offset;
  }

  #decodeNext(maxBatchBytes: number): void {
    const first = this.#batches.peek() as BufferedBatch;
    const { batch, from } = first;
    try {
      if (!first.records) {
        this.bufferedBytes -= batch.bytes.length;
        first.records = batch.open(this.topic, this.partition, maxBatchBytes);
      }
      const record = first.records.next();
      // A fetch returns the whole batch around the offset that it asked for.
      if (record.offset >= from) this.#next = record;
      this.#advance(first, first.records);
    } catch (cause) {
      const { records } = first;
      const tooLarge = cause instanceof MessagingError && cause.code === 'TOO_LARGE';
      if (tooLarge && records) {
        this.#advance(first, records);
        if (records.offset >= from) throw this.#skipped('TOO_LARGE', `offset ${records.offset}`, 'record', 1, cause);
        return;
      }
      this.#batches.shift();
      const count = Math.min(records?.remaining ?? batch.count, batch.endOffset - from);
      const offsets = `offsets ${from} to ${batch.endOffset - 1}`;
      throw this.#skipped(tooLarge ? 'TOO_LARGE' : 'DECODE', offsets, 'batch', count, cause);
    }
  }

  #advance(first: BufferedBatch, records: RecordReader): void {
    first.from = Math.max(first.from, records.offset + 1);
    if (records.remaining === 0) this.#batches.shift();
  }

  #skipped(code: 'TOO_LARGE' | 'DECODE', offsets: string, unit: string, count: number, cause: unknown): SkippedRecords {
    const text = `Skipped ${offsets} of ${this}, whose ${unit} cannot be read: ${reasonOf(cause)}.`;
    const cure = 'What was skipped stays in the topic: correct its producer, and publish it again.';
    return new SkippedRecords(new MessagingError(code, `${text} ${cure}`, { cause }), count);
  }
}
