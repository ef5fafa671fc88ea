import { Fifo, MessagingError, quote, reasonOf } from '../../../src/core/adapter/index.js';
import { canDecompress } from '../client/compression.js';
import { RecordBatch } from '../client/record-batch.js';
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
  /** Delivered and not yet acknowledged, oldest first. `rewind` replaces the set, so older acks do not affect it. */
  unsettled = new Set<number>();
  readonly #batches = new Fifo<{ batch: RecordBatch; from: number }>();
  readonly #records = new Fifo<KafkaRecord>();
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
    return this.#records.peek()?.offset ?? this.#batches.peek()?.from ?? this.fetchOffset;
  }

  /** Every offset below this has been settled, so it can be committed. */
  get settledOffset(): number {
    return this.unsettled.values().next().value ?? this.deliveredOffset;
  }

  get empty(): boolean {
    return this.#records.size + this.#batches.size === 0;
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

  /**
   * Buffers the fetched batches, except those of aborted transactions. Stops at an unreadable batch, and returns it.
   */
  addFetched({ batches, aborted }: FetchedPartition): RecordBatch | undefined {
    const upcoming = aborted.toSorted((a, b) => b.firstOffset - a.firstOffset);
    const abortedProducers = new Set<bigint | undefined>();
    for (const batch of RecordBatch.split(batches)) {
      if (!batch.isFormat2 || !batch.checksumValid || !canDecompress(batch.compression)) return batch;
      const { endOffset, transactionalProducerId: producerId } = batch;
      while ((upcoming.at(-1)?.firstOffset ?? endOffset) < endOffset) abortedProducers.add(upcoming.pop()?.producerId);
      if (batch.isControl) {
        abortedProducers.delete(producerId);
      } else if (!abortedProducers.has(producerId) && endOffset > this.fetchOffset) {
        this.#batches.push({ batch, from: Math.max(batch.baseOffset, this.fetchOffset) });
        this.bufferedBytes += batch.bytes.length;
      }
      this.fetchOffset = Math.max(this.fetchOffset, endOffset);
    }
    return undefined;
  }

  /** Returns the next record below `limit`. If a batch cannot be decoded, skips it and throws a `MessagingError`. */
  take(maxBatchBytes: number): KafkaRecord | undefined {
    while (this.#records.size === 0 && this.#batches.size > 0) this.#decodeNextBatch(maxBatchBytes);
    return this.deliveredOffset < this.limit ? this.#records.shift() : undefined;
  }

  /** Starts again from an earlier offset. */
  rewind(offset: number): void {
    this.#batches.clear();
    this.#records.clear();
    this.bufferedBytes = 0;
    this.#cachedSettledOffset = 0;
    this.unsettled = new Set();
    this.fetchOffset = offset;
  }

  #decodeNextBatch(maxBatchBytes: number): void {
    const { batch, from } = this.#batches.shift() as { batch: RecordBatch; from: number };
    this.bufferedBytes -= batch.bytes.length;
    try {
      // A fetch returns the whole batch around the offset that it asked for.
      for (const record of batch.records(this.topic, this.partition, maxBatchBytes)) {
        if (record.offset >= from) this.#records.push(record);
      }
    } catch (cause) {
      const code = cause instanceof MessagingError && cause.code === 'TOO_LARGE' ? 'TOO_LARGE' : 'DECODE';
      const text = `Skipped offsets ${from} to ${batch.endOffset - 1} of ${this}, whose batch cannot be read`;
      throw new MessagingError(code, `${text}: ${reasonOf(cause)}. They stay in the topic.`, { cause });
    }
  }
}
