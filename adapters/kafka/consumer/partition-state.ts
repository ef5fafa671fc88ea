import { Fifo, MessagingError } from '../../../src/core/adapter/index.js';
import { canDecompress } from '../client/compression.js';
import { Batch } from '../client/record-batch.js';
import type { Fetched, Partition } from '../client/requests.js';
import { channelOf } from '../names.js';
import type { KafkaRecord } from '../native.js';

/** A place in a partition. It means nothing in another topic of the same name. */
export interface Position extends Partition {
  readonly topicId: string | undefined;
  readonly offset: number;
}

/** How far deliveries may run ahead of the oldest unsettled one, and so how much a crash can repeat. */
const MAX_AHEAD = 100_000;

/** One consumer's progress through one partition. What it has fetched stays compressed until its turn comes. */
export class Cursor implements Partition {
  readonly topic: string;
  readonly partition: number;
  readonly topicId: string | undefined;
  readonly channel: string;
  fetchOffset: number;
  /** Fetched, and not yet unpacked. */
  bufferedBytes = 0;
  /** Nothing at or past this offset is delivered. */
  limit = Number.POSITIVE_INFINITY;
  paused = false;
  /** Delivered offsets, oldest first. It is replaced when they stop meaning anything. */
  unsettled = new Set<number>();
  readonly #batches = new Fifo<{ batch: Batch; from: number }>();
  readonly #records = new Fifo<KafkaRecord>();
  #oldestKnown = 0;

  constructor({ topic, partition, topicId, offset }: Position) {
    this.topic = topic;
    this.partition = partition;
    this.topicId = topicId;
    this.channel = channelOf(topic);
    this.fetchOffset = offset;
  }

  /** Everything before it has been delivered, or holds no message for us. */
  get delivered(): number {
    return this.#records.peek()?.offset ?? this.#batches.peek()?.from ?? this.fetchOffset;
  }

  /** Everything before it has been settled. */
  get finished(): number {
    return this.unsettled.values().next().value ?? this.delivered;
  }

  get empty(): boolean {
    return this.#records.size + this.#batches.size === 0;
  }

  get tooFarAhead(): boolean {
    if (this.delivered - this.#oldestKnown < MAX_AHEAD) return false;
    this.#oldestKnown = this.finished;
    return this.delivered - this.#oldestKnown >= MAX_AHEAD;
  }

  at(offset: number): Position {
    return { topic: this.topic, partition: this.partition, topicId: this.topicId, offset };
  }

  /** Takes a fetch's batches up to the first that cannot be read, and returns that one. */
  accept({ batches, aborted }: Fetched): Batch | undefined {
    const upcoming = aborted.toSorted((a, b) => b.firstOffset - a.firstOffset);
    const aborting = new Set<bigint | undefined>();
    for (const batch of Batch.split(batches)) {
      if (!batch.current || !batch.intact || !canDecompress(batch.compression)) return batch;
      const { endOffset, transactionOf } = batch;
      while ((upcoming.at(-1)?.firstOffset ?? endOffset) < endOffset) aborting.add(upcoming.pop()?.producerId);
      if (batch.control) {
        aborting.delete(transactionOf);
      } else if (!aborting.has(transactionOf) && endOffset > this.fetchOffset) {
        this.#batches.push({ batch, from: Math.max(batch.firstOffset, this.fetchOffset) });
        this.bufferedBytes += batch.bytes.length;
      }
      this.fetchOffset = Math.max(this.fetchOffset, endOffset);
    }
    return undefined;
  }

  /** The next record below `limit`. It throws, and has moved past the batch, if that cannot be unpacked. */
  take(maxBatchBytes: number): KafkaRecord | undefined {
    while (this.#records.size === 0 && this.#batches.size > 0) this.#unpack(maxBatchBytes);
    return this.delivered < this.limit ? this.#records.shift() : undefined;
  }

  /** Starts again from an earlier offset. */
  rewind(offset: number): void {
    this.#batches.clear();
    this.#records.clear();
    this.bufferedBytes = 0;
    this.#oldestKnown = 0;
    this.unsettled = new Set();
    this.fetchOffset = offset;
  }

  #unpack(maxBatchBytes: number): void {
    const { batch, from } = this.#batches.shift() as { batch: Batch; from: number };
    this.bufferedBytes -= batch.bytes.length;
    try {
      // A fetch returns the whole batch around the offset that it asked for.
      for (const record of batch.records(this.topic, this.partition, maxBatchBytes)) {
        if (record.offset >= from) this.#records.push(record);
      }
    } catch (cause) {
      throw new UnreadableBatch(from, batch.endOffset - 1, cause);
    }
  }
}

export class UnreadableBatch extends Error {
  readonly code: 'DECODE' | 'TOO_LARGE';

  constructor(first: number, last: number, cause: unknown) {
    super(`offsets ${first} to ${last}`, { cause });
    this.code = cause instanceof MessagingError && cause.code === 'TOO_LARGE' ? 'TOO_LARGE' : 'DECODE';
  }
}
