import { type Consumer, type ConsumerSpec, onAbort, quote, type Receiver } from '../../../src/core/adapter/index.js';
import type { Cluster } from '../client/cluster.js';
import { partitionsOf, type Topic } from '../client/metadata-cache.js';
import { keyOf, type Partition } from '../client/requests.js';
import type { KafkaRecord } from '../native.js';
import { ensureReadable } from './ensure-readable.js';
import { listOffsets } from './list-offsets.js';
import { PartitionReader } from './partition-reader.js';
import type { PartitionState, Position } from './partition-state.js';
import { reportRestart } from './reports.js';

/** A gateway sends the memo along with every message, so it must stay small. */
const MAX_BOOKMARKS = 64;
/** Most removed partitions were deleted and never return. */
const MAX_REMOVED = 1024;

/** A gateway serialises this into its clients' resume tokens, so its keys and those of `Position` must not change. */
interface GrouplessMemo {
  /** Where to resume each partition. Saved when a connection ends, and removed when the next one starts. */
  positions?: Position[];
  /** Kept up to date with `from: 'earliest'`: the next offset of the most recently read partitions, oldest first. */
  bookmarks?: Map<string, number>;
  /** With `from: 'latest'`: when the subscription began. */
  since?: number;
}

const bookmarkKey = ({ topic, topicId, partition }: Omit<Position, 'offset'>): string =>
  `${topicId ?? topic}:${partition}`;

export interface InboxOptions {
  /** Reads only this partition. */
  readonly partition?: number | undefined;
  /** If given, the consumer closes when all its partitions have been deleted, and then calls this. */
  onDeleted?(): void;
}

/** A consumer without a group. It reads the partitions directly, so the cluster keeps no trace of it. */
export class GrouplessConsumer implements Consumer {
  readonly #cluster: Cluster;
  readonly #memo: GrouplessMemo;
  readonly #options: InboxOptions;
  readonly #reader: PartitionReader;
  /** Where to start the partitions that existed when the consumer opened. One created later is read from offset 0. */
  #starts: Map<string, Position> | undefined;
  /** How far the partitions had been read that are no longer in the metadata, oldest first. */
  readonly #removed = new Map<string, number>();
  #removeHaltListener: (() => void) | undefined;
  #stopping = false;

  constructor(cluster: Cluster, spec: ConsumerSpec, receiver: Pick<Receiver, 'deliver'>, options: InboxOptions = {}) {
    this.#cluster = cluster;
    this.#memo = spec.memo;
    this.#options = options;
    this.#reader = new PartitionReader(cluster, spec, {
      deliver: (delivery) => {
        if (spec.from === 'earliest') this.#bookmark(delivery.native as KafkaRecord);
        receiver.deliver(delivery);
      },
      topicChanged: (name, removed) => {
        for (const state of removed) this.#noteRemoved(state);
        const topic = cluster.metadata.get(name);
        if (topic) this.#addPartitions(topic);
        if (options.onDeleted && this.#starts && this.#reader.states.size === 0) this.close().then(options.onDeleted);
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
    this.#removeHaltListener?.();
    this.#reader.stop();
  }

  async #start(): Promise<void> {
    const { topicPattern, spec } = this.#reader;
    const memo = this.#memo;
    if (spec.from === 'latest' && spec.role === 'subscriber') memo.since ??= Date.now();
    await ensureReadable(this.#cluster, topicPattern);
    const topics = await this.#cluster.metadata.matching(topicPattern);
    const partitions = topics.flatMap((topic) => this.#partitionsOf(topic));
    const starts = memo.positions ?? (await this.#initialPositions(partitions));
    delete memo.positions;
    this.#starts = new Map(starts.map((position) => [keyOf(position), position]));
    for (const topic of this.#cluster.metadata.cachedMatching(topicPattern)) this.#addPartitions(topic);
    // Responders and inboxes do not resume: requests and replies sent during an outage are stale.
    if (spec.role === 'responder' || spec.role === 'inbox') return;
    // The core still handles what was delivered before a loss, so the next connection resumes after the last delivery.
    this.#removeHaltListener = onAbort(this.#cluster.halted, () => {
      const current = [...this.#reader.states.values()].map((state) => state.positionAt(state.deliveredOffset));
      memo.positions = [...(this.#starts?.values() ?? []), ...current];
    });
  }

  async #initialPositions(partitions: readonly Partition[]): Promise<Position[]> {
    const positions = await listOffsets(this.#cluster, partitions, this.#reader.spec.from);
    const { bookmarks } = this.#memo;
    if (bookmarks?.size === MAX_BOOKMARKS && positions.some((one) => !bookmarks.has(bookmarkKey(one)))) {
      const text = `A gateway's client resumes only the last ${MAX_BOOKMARKS} partitions that it read of ${quote(this.#reader.spec.pattern)}`;
      this.#cluster.context.warn?.(`${text}, and reads the others from their start. Use a group to resume them all.`);
    }
    return positions.map((one) => ({ ...one, offset: bookmarks?.get(bookmarkKey(one)) ?? one.offset }));
  }

  #noteRemoved(state: PartitionState): void {
    // Without an id, a topic that returns cannot be told from a new one.
    if (state.topicId !== undefined) this.#removed.set(bookmarkKey(state), state.deliveredOffset);
    if (this.#removed.size > MAX_REMOVED) this.#removed.delete(this.#removed.keys().next().value as string);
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

  #addPartitions(topic: Topic): void {
    if (!this.#starts || this.#stopping) return;
    for (const partition of this.#partitionsOf(topic)) {
      const key = keyOf(partition);
      if (this.#reader.states.has(key)) continue;
      const start = this.#starts.get(key);
      this.#starts.delete(key);
      const resumes = start && start.topicId === topic.id;
      const state = this.#reader.add(resumes ? start : { ...partition, topicId: topic.id, offset: 0 });
      if (!resumes && this.#reader.spec.role === 'subscriber') this.#reportIfRepeated(state, start);
    }
  }

  /** For a partition that is read from offset 0, which is right only if it is new. */
  #reportIfRepeated(state: PartitionState, earlier: Position | undefined): void {
    const reached = this.#removed.get(bookmarkKey(state));
    this.#removed.delete(bookmarkKey(state));
    if (reached !== undefined) void reportRestart(this.#cluster, state, reached, 'hidden');
    else if (earlier) void reportRestart(this.#cluster, state, earlier.offset, 'topicId');
    else state.expectedSince = this.#memo.since;
  }

  /** Delivers what has been published so far, as a broker that pushes would have. */
  async #drain(): Promise<void> {
    await this.#cluster.metadata.matching(this.#reader.topicPattern);
    this.#stopping = true;
    const { states } = this.#reader;
    for (const end of await listOffsets(this.#cluster, [...states.values()], 'latest')) {
      const state = states.get(keyOf(end));
      if (state) state.limit = end.offset;
    }
    await this.#reader.drain();
  }
}
