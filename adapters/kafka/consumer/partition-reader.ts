import {
  type ConsumerSpec,
  type Deferred,
  type Delivery,
  deferred,
  MessagingError,
  matches,
  onAbort,
  type Packet,
  reasonOf,
} from '../../../src/core/adapter/index.js';
import type { Cluster } from '../client/cluster.js';
import { keyOf } from '../client/requests.js';
import { fromRecord } from '../message-mapping.js';
import { topicPatternOf } from '../names.js';
import { describe, Fetcher } from './fetcher.js';
import { Cursor, type Position, type UnreadableBatch } from './partition-state.js';

/** How long to deliver before the event loop gets a turn, without which no heartbeat would go out. */
const TIME_SLICE = 20;
const MIN_BATCH_LIMIT = 64 * 1024 * 1024;

export interface ReaderOwner {
  deliver(delivery: Delivery): void;
  /** A topic that the pattern matches has appeared, gone or changed. The cursors of a deleted one are removed. */
  topicChanged(name: string): void;
  /** Some cursor has moved. */
  progressed?(): void;
}

/** Delivers the records of a changing set of partitions, each in its order and all within one `prefetch`. */
export class Reader {
  readonly topicPattern: string;
  readonly cursors = new Map<string, Cursor>();
  readonly #cluster: Cluster;
  readonly #spec: ConsumerSpec;
  readonly #owner: ReaderOwner;
  readonly #scope: AbortController;
  readonly #fetcher: Fetcher;
  /** The cursors that hold something, in the order of their next turn. */
  readonly #ready = new Set<Cursor>();
  #unsettled = 0;
  #pumping = false;
  #scheduled = false;
  #drained: Deferred<void> | undefined;

  constructor(cluster: Cluster, spec: ConsumerSpec, owner: ReaderOwner) {
    this.topicPattern = topicPatternOf(spec.pattern, cluster.settings.topicLevels);
    this.#cluster = cluster;
    this.#spec = spec;
    this.#owner = owner;
    this.#scope = cluster.scope(cluster.halted);
    this.#fetcher = new Fetcher(cluster, this.cursors, this.#scope.signal, (cursors) => {
      for (const cursor of cursors) this.#ready.add(cursor);
      this.#pump();
    });
    const unwatch = cluster.metadata.watch(this.topicPattern, (name, topic) => {
      for (const cursor of this.cursors.values()) {
        if (cursor.topic !== name) continue;
        if (topic?.leaders[cursor.partition] === undefined || topic.id !== cursor.topicId) this.remove(cursor);
      }
      this.#fetcher.wake();
      owner.topicChanged(name);
    });
    onAbort(this.#scope.signal, () => {
      unwatch();
      this.#drained?.resolve();
    });
  }

  add(position: Position): Cursor {
    const cursor = new Cursor(position);
    this.cursors.set(keyOf(cursor), cursor);
    this.#fetcher.wake();
    return cursor;
  }

  remove(cursor: Cursor): void {
    if (this.cursors.get(keyOf(cursor)) === cursor) this.cursors.delete(keyOf(cursor));
    this.#ready.delete(cursor);
    this.resume();
  }

  /** To be called after a cursor has been unpaused, or its limit raised. */
  resume(): void {
    this.#fetcher.wake();
    this.#schedule();
  }

  /** Resolves when every cursor has delivered up to its limit, or cannot. */
  drain(): Promise<void> {
    if (this.#scope.signal.aborted) return Promise.resolve();
    this.#drained ??= deferred();
    this.#schedule();
    return this.#drained.promise;
  }

  /** Fetches and delivers no more. What has been delivered can still be settled. */
  stop(): void {
    this.#scope.abort();
  }

  #schedule(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    setImmediate(() => {
      this.#scheduled = false;
      this.#pump();
    });
  }

  #pump(): void {
    if (this.#pumping) return;
    this.#pumping = true;
    const { signal } = this.#scope;
    const deadline = performance.now() + TIME_SLICE;
    let refused = 0;
    // A cursor that is added again comes round again.
    for (const cursor of this.#ready) {
      if (signal.aborted || this.#unsettled >= this.#spec.prefetch || refused >= this.#ready.size) break;
      const served = this.#mayDeliver(cursor) && this.#deliverOne(cursor);
      refused = served ? 0 : refused + 1;
      if (cursor.empty) {
        this.#ready.delete(cursor);
        refused = 0;
      } else if (this.#ready.delete(cursor)) {
        this.#ready.add(cursor);
      }
      if (served && performance.now() > deadline) {
        this.#schedule();
        break;
      }
    }
    this.#pumping = false;
    this.#owner.progressed?.();
    if (this.#drained && [...this.cursors.values()].every((one) => this.#isDrained(one))) this.#drained.resolve();
  }

  #isDrained(cursor: Cursor): boolean {
    return cursor.delivered >= cursor.limit || (cursor.empty && this.#fetcher.isStuck(cursor));
  }

  #mayDeliver(cursor: Cursor): boolean {
    const { prefetch, manual, group } = this.#spec;
    if (cursor.paused || (group !== undefined && cursor.tooFarAhead)) return false;
    // A partition holds no more than stay free, so that one whose handlers are stuck leaves room for the others.
    return manual === true || this.cursors.size === 1 || cursor.unsettled.size < prefetch - this.#unsettled;
  }

  /** Returns whether the cursor moved. */
  #deliverOne(cursor: Cursor): boolean {
    const { context, settings } = this.#cluster;
    const wasHungry = this.#fetcher.isHungry(cursor);
    try {
      const record = cursor.take(Math.max(MIN_BATCH_LIMIT, 4 * context.maxMessageBytes));
      if (!record) return false;
      const packet = fromRecord(record, cursor.channel, settings.topicLevels);
      if (!this.#wants(packet, cursor)) return true;
      const { unsettled } = cursor;
      unsettled.add(record.offset);
      this.#unsettled++;
      const ack = (): void => {
        if (!unsettled.delete(record.offset)) return;
        this.#unsettled--;
        if (!this.#pumping) this.#schedule();
      };
      this.#owner.deliver({ packet, native: record, ack });
    } catch (error) {
      const { code, message, cause } = error as UnreadableBatch;
      const text = `Skipped ${message} of ${describe(cursor)}, whose batch cannot be read: ${reasonOf(cause)}.`;
      context.report(new MessagingError(code, `${text} They stay in the topic.`, { cause }));
    } finally {
      if (!wasHungry && this.#fetcher.isHungry(cursor)) this.#fetcher.wake();
    }
    return true;
  }

  #wants({ channel }: Packet, cursor: Cursor): boolean {
    const { role, pattern } = this.#spec;
    // An inbox takes what names no channel, because a foreign responder knows only the topic.
    const wholeTopic = role === 'inbox' || this.#cluster.settings.topicLevels === undefined;
    return (wholeTopic && channel === cursor.channel) || matches(pattern, channel);
  }
}
