import { type Consumer, type ConsumerSpec, onAbort, type Receiver } from '../../../src/core/adapter/index.js';
import type { Cluster } from '../client/cluster.js';
import { partitionsOf, type Topic } from '../client/metadata-cache.js';
import { keyOf, type Partition } from '../client/requests.js';
import type { KafkaRecord } from '../native.js';
import { makeReadable } from './ensure-readable.js';
import { logOffsets } from './list-offsets.js';
import { Reader } from './partition-reader.js';
import type { Position } from './partition-state.js';

/** A gateway sends the memo along with every message, so it must stay small. */
const MAX_BOOKMARKS = 64;

interface TailMemo {
  /** Of all partitions, from the end of one connection to the start of the next. */
  positions?: Position[];
  /** For a replay, at all times: the next offset in the partitions that delivered last, the least recent first. */
  bookmarks?: Map<string, number>;
}

const bookmarkKey = ({ topic, topicId, partition }: Omit<Position, 'offset'>): string =>
  `${topicId ?? topic}:${partition}`;

export interface TailOptions {
  /** Reads only this partition. */
  readonly partition?: number | undefined;
  /** If given, the consumer ends when its partitions have been deleted, and says so here. */
  gone?(): void;
}

/** A consumer without a group. It reads the partitions directly, so the cluster keeps no trace of it. */
export class Tail implements Consumer {
  readonly #cluster: Cluster;
  readonly #spec: ConsumerSpec;
  readonly #memo: TailMemo;
  readonly #options: TailOptions;
  readonly #reader: Reader;
  /** Where to start the partitions that were there at first. Any other is newer than we are, and is read whole. */
  #starts: Map<string, Position> | undefined;
  #forgetCluster: (() => void) | undefined;
  #stopping = false;

  constructor(cluster: Cluster, spec: ConsumerSpec, receiver: Pick<Receiver, 'deliver'>, options: TailOptions = {}) {
    this.#cluster = cluster;
    this.#spec = spec;
    this.#memo = spec.memo;
    this.#options = options;
    this.#reader = new Reader(cluster, spec, {
      deliver: (delivery) => {
        if (spec.from === 'earliest') this.#bookmark(delivery.native as KafkaRecord);
        receiver.deliver(delivery);
      },
      topicChanged: (name) => {
        const topic = cluster.metadata.get(name);
        if (topic) this.#follow(topic);
        if (options.gone && this.#starts && this.#reader.cursors.size === 0) this.close().then(options.gone);
      },
    });
  }

  /** Resolves when every later message will be delivered. If it rejects, the consumer is closed. */
  async open(): Promise<this> {
    try {
      await this.#start();
      return this;
    } catch (error) {
      await this.close();
      throw error;
    }
  }

  async stop(drain: boolean): Promise<void> {
    try {
      if (drain) await this.#drain();
    } finally {
      this.#reader.stop();
    }
  }

  async close(): Promise<void> {
    this.#forgetCluster?.();
    this.#reader.stop();
  }

  async #start(): Promise<void> {
    const { topicPattern } = this.#reader;
    const { role } = this.#spec;
    const memo = this.#memo;
    await makeReadable(this.#cluster, topicPattern);
    const topics = await this.#cluster.metadata.matching(topicPattern);
    const partitions = topics.flatMap((topic) => this.#partitionsOf(topic));
    const starts = memo.positions ?? (await this.#firstPositions(partitions));
    delete memo.positions;
    this.#starts = new Map(starts.map((position) => [keyOf(position), position]));
    for (const topic of this.#cluster.metadata.known(topicPattern)) this.#follow(topic);
    // Requests and replies from the time of an outage are of use to nobody.
    if (role === 'responder' || role === 'inbox') return;
    // The core keeps what it has been given, so the next connection goes on from there.
    this.#forgetCluster = onAbort(this.#cluster.halted, () => {
      const current = [...this.#reader.cursors.values()].map((cursor) => cursor.at(cursor.delivered));
      memo.positions = [...(this.#starts?.values() ?? []), ...current];
    });
  }

  async #firstPositions(partitions: readonly Partition[]): Promise<Position[]> {
    const positions = await logOffsets(this.#cluster, partitions, this.#spec.from);
    return positions.map((one) => ({ ...one, offset: this.#memo.bookmarks?.get(bookmarkKey(one)) ?? one.offset }));
  }

  #bookmark({ topic, partition, offset }: KafkaRecord): void {
    this.#memo.bookmarks ??= new Map();
    const { bookmarks } = this.#memo;
    const key = bookmarkKey({ topic, topicId: this.#cluster.metadata.get(topic)?.id, partition });
    bookmarks.delete(key);
    bookmarks.set(key, offset + 1);
    if (bookmarks.size > MAX_BOOKMARKS) bookmarks.delete(bookmarks.keys().next().value as string);
  }

  #partitionsOf(topic: Topic): Partition[] {
    return partitionsOf(topic).filter(({ partition }) => partition === (this.#options.partition ?? partition));
  }

  #follow(topic: Topic): void {
    if (!this.#starts || this.#stopping) return;
    for (const partition of this.#partitionsOf(topic)) {
      const key = keyOf(partition);
      if (this.#reader.cursors.has(key)) continue;
      const start = this.#starts.get(key);
      this.#starts.delete(key);
      this.#reader.add(start && start.topicId === topic.id ? start : { ...partition, topicId: topic.id, offset: 0 });
    }
  }

  /** Delivers what has been published so far, as a broker that pushes would have. */
  async #drain(): Promise<void> {
    await this.#cluster.metadata.matching(this.#reader.topicPattern);
    this.#stopping = true;
    const { cursors } = this.#reader;
    for (const end of await logOffsets(this.#cluster, [...cursors.values()], 'latest')) {
      const cursor = cursors.get(keyOf(end));
      if (cursor) cursor.limit = end.offset;
    }
    await this.#reader.drain();
  }
}
