import type { ConsumerSpec, Deferred, Delivery, Packet } from '../../../src/core/adapter/index.js';
import { deferred, hasWildcard, MessagingError, matches, onAbort, reasonOf } from '../../../src/core/adapter/index.js';
import { coalesce } from '../../shared/coalesce.js';
import type { Cluster } from '../client/cluster.js';
import { keyOf } from '../client/requests.js';
import { topicPatternOf } from '../names.js';
import type { KafkaRecord } from '../native.js';
import { toPacket } from '../to-packet.js';
import { Fetcher } from './fetcher.js';
import { NEVER_DELIVERED, PartitionState, type Position, SkippedRecords } from './partition-state.js';
import { reportDeleted, reportInvalidChannel, reportOldRecord } from './reports.js';

/** How long to deliver before yielding to the event loop. Without that, no heartbeat would be sent. */
const TIME_SLICE = 20;
const MIN_BATCH_LIMIT = 64 * 1024 * 1024;
/** Decompressed batches above this size count towards a limit for all of a consumer's partitions. */
const LARGE_BATCH = 1024 * 1024;

export interface PartitionReaderListener {
  deliver(delivery: Delivery, state: PartitionState): void;
  /** A matching topic was created, deleted or changed. The reader has already removed its deleted partitions. */
  topicChanged(name: string, removed: readonly PartitionState[]): void;
  /** The offsets of some partition may have advanced. */
  progressed?(): void;
  /** Handlers have blocked the event loop for longer than `heartbeatInterval`. */
  blocked?(): void;
}

/** Delivers the records of a changing set of partitions, each in its order and all within one `prefetch`. */
export class PartitionReader {
  readonly spec: ConsumerSpec;
  readonly topicPattern: string;
  readonly states = new Map<string, PartitionState>();
  readonly #cluster: Cluster;
  readonly #listener: PartitionReaderListener;
  readonly #scope: AbortController;
  readonly #fetcher: Fetcher;
  /** The partitions with buffered records, in round-robin order. */
  readonly #ready = new Set<PartitionState>();
  readonly #schedule = coalesce(() => this.#dispatch());
  /** The partitions that have had a large batch open since `#hasRoomToDecompress` last looked. */
  readonly #large = new Set<PartitionState>();
  readonly #batchLimit: number;
  readonly #redelivers: boolean;
  #unsettled = 0;
  #deliveries = 0;
  #holds = 0;
  #awaited: { readonly place: number; readonly settled: () => void } | undefined;
  #dispatching = false;
  #drained: Deferred<void> | undefined;

  constructor(cluster: Cluster, spec: ConsumerSpec, listener: PartitionReaderListener) {
    this.topicPattern = topicPatternOf(spec.pattern, cluster.settings.topicLevels);
    this.#cluster = cluster;
    this.spec = spec;
    this.#listener = listener;
    this.#batchLimit = Math.max(MIN_BATCH_LIMIT, 4 * cluster.context.maxMessageBytes);
    this.#redelivers = spec.role === 'subscriber' && spec.group !== undefined && spec.acknowledge;
    this.#scope = cluster.scope(cluster.halted);
    this.#fetcher = new Fetcher(cluster, this.states, this.#scope.signal, (states) => {
      for (const state of states) this.#ready.add(state);
      this.#dispatch();
    });
    const unwatch = cluster.metadata.watch(this.topicPattern, (name, topic) => {
      const isGone = ({ partition, topicId }: PartitionState): boolean =>
        topic?.leaders[partition] === undefined || topic.id !== topicId;
      const removed = [...this.states.values()].filter((state) => state.topic === name && isGone(state));
      for (const state of removed) this.remove(state);
      if (spec.role === 'subscriber' && removed.length > 0) reportDeleted(cluster.context, name, removed);
      this.#fetcher.wake();
      listener.topicChanged(name, removed);
    });
    onAbort(this.#scope.signal, () => {
      unwatch();
      this.#drained?.resolve();
    });
  }

  /** Aborts when no more will be delivered. */
  get stopped(): AbortSignal {
    return this.#scope.signal;
  }

  /** Whether a delivered message has yet to be settled. */
  get busy(): boolean {
    return this.#oldestPlace !== NEVER_DELIVERED;
  }

  /** Sets what to call when the message that is now the oldest unsettled one is acknowledged. */
  onOldestSettled(settled: (() => void) | undefined): void {
    this.#awaited = settled && { place: this.#oldestPlace, settled };
  }

  has(state: PartitionState): boolean {
    return this.states.get(keyOf(state)) === state;
  }

  add(position: Position): PartitionState {
    const state = new PartitionState(position);
    this.states.set(keyOf(state), state);
    this.#fetcher.wake();
    return state;
  }

  remove(state: PartitionState): void {
    if (this.has(state)) this.states.delete(keyOf(state));
    this.#large.delete(state);
    this.#ready.delete(state);
    this.resume();
  }

  /** Call this after unpausing a partition, or raising its `limit`. */
  resume(): void {
    this.#fetcher.wake();
    this.#schedule();
  }

  /** Delivers nothing until `work` has resolved. It must not reject. */
  holdUntil(work: Promise<unknown>): void {
    this.#holds++;
    work.then(() => {
      this.#holds--;
      this.#schedule();
    });
  }

  /** Resolves when every partition has delivered up to its `limit`, or is stuck on an error. */
  drain(): Promise<void> {
    if (this.#scope.signal.aborted) return Promise.resolve();
    this.#drained ??= deferred();
    this.#schedule();
    return this.#drained.promise;
  }

  /** Stops fetching and delivering. Messages already delivered can still be settled. */
  stop(): void {
    this.#scope.abort();
  }

  get #oldestPlace(): number {
    let oldest = NEVER_DELIVERED;
    for (const { unsettled } of this.states.values())
      oldest = Math.min(oldest, unsettled.values().next().value ?? oldest);
    return oldest;
  }

  #dispatch(): void {
    if (this.#dispatching || this.#holds > 0) return;
    this.#dispatching = true;
    const { signal } = this.#scope;
    const deadline = performance.now() + TIME_SLICE;
    let blockedInARow = 0;
    // Iterating a set also visits the entries added meanwhile, so deleting and adding one moves it to the back.
    for (const state of this.#ready) {
      if (signal.aborted || this.#unsettled >= this.spec.prefetch || blockedInARow >= this.#ready.size) break;
      const advanced = this.#mayDeliver(state) && this.#deliverOne(state);
      blockedInARow = advanced ? 0 : blockedInARow + 1;
      if (state.empty) {
        this.#ready.delete(state);
        blockedInARow = 0;
      } else if (this.#ready.delete(state)) {
        this.#ready.add(state);
      }
      if (advanced && performance.now() > deadline) {
        if (performance.now() - deadline > this.#cluster.settings.heartbeatInterval) this.#listener.blocked?.();
        this.#schedule();
        break;
      }
    }
    this.#dispatching = false;
    this.#listener.progressed?.();
    if (this.#drained && [...this.states.values()].every((one) => this.#isDrained(one))) this.#drained.resolve();
  }

  #isDrained(state: PartitionState): boolean {
    return state.deliveredOffset >= state.limit || (state.empty && this.#fetcher.isStuck(state));
  }

  #mayDeliver(state: PartitionState): boolean {
    const { prefetch, manual, group } = this.spec;
    if (state.paused || (group !== undefined && state.tooFarAhead)) return false;
    if (this.#large.size > 1 && state.mustDecompress && !this.#hasRoomToDecompress()) return false;
    // Give one partition at most half of the prefetch that the others leave, so that stuck handlers cannot starve them.
    return manual === true || this.states.size === 1 || state.unsettled.size < prefetch - this.#unsettled;
  }

  #hasRoomToDecompress(): boolean {
    let bytes = 0;
    for (const state of this.#large) {
      if (state.openBytes > LARGE_BATCH) bytes += state.openBytes;
      else this.#large.delete(state);
    }
    return bytes < 2 * this.#batchLimit;
  }

  /** Returns whether the partition advanced, by delivering or by skipping. */
  #deliverOne(state: PartitionState): boolean {
    const { context, settings } = this.#cluster;
    const neededFetch = this.#fetcher.needsFetch(state);
    try {
      const record = state.take(this.#batchLimit);
      if (state.openBytes > LARGE_BATCH) this.#large.add(state);
      if (!record) return false;
      const packet = toPacket(record, state.channel, settings.topicLevels);
      const wanted = this.#wants(packet, state);
      // A third-party responder may copy the request's channel header to its reply.
      if (packet.invalidChannel !== undefined && this.spec.role !== 'inbox') {
        reportInvalidChannel(context, record, packet.invalidChannel, wanted);
      }
      if (!wanted) return true;
      if (state.expectedSince !== undefined && this.#isOld(record, state.expectedSince))
        reportOldRecord(context, record);
      const { unsettled } = state;
      const place = this.#deliveries++;
      unsettled.set(record.offset, place);
      if (this.#redelivers) state.uncommitted.push(record.offset);
      this.#unsettled++;
      const ack = (): void => {
        if (!unsettled.delete(record.offset)) return;
        this.#unsettled--;
        if (!this.#dispatching) this.#schedule();
        if (this.#awaited?.place === place) this.#awaited.settled();
      };
      this.#listener.deliver({ packet, native: record, ack }, state);
    } catch (cause) {
      const { error, count } =
        cause instanceof SkippedRecords
          ? cause
          : {
              error: new MessagingError('DECODE', `Skipped a record of ${state}: ${reasonOf(cause)}.`, { cause }),
              count: 1,
            };
      context.report(error, { key: `kafka skipped ${error.code} ${state.topic}`, dropped: count });
    } finally {
      if (!neededFetch && this.#fetcher.needsFetch(state)) this.#fetcher.wake();
    }
    return true;
  }

  /** Only a wildcard can come upon an old topic: one that this user may not see fails a subscription that names it. */
  #isOld({ timestamp }: KafkaRecord, since: number): boolean {
    return timestamp >= 0 && timestamp < since && hasWildcard(this.topicPattern);
  }

  #wants({ channel }: Packet, state: PartitionState): boolean {
    const { role, pattern } = this.spec;
    // An inbox also takes records without a channel header, because a third-party responder knows only the topic.
    const wholeTopic = role === 'inbox' || this.#cluster.settings.topicLevels === undefined;
    return (wholeTopic && channel === state.channel) || matches(pattern, channel);
  }
}
