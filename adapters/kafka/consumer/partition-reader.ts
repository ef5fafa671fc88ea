import type { ConsumerSpec, Deferred, Delivery, MessagingError, Packet } from '../../../src/core/adapter/index.js';
import { deferred, matches, onAbort } from '../../../src/core/adapter/index.js';
import { coalesce } from '../../shared/coalesce.js';
import type { Cluster } from '../client/cluster.js';
import { keyOf } from '../client/requests.js';
import { toPacket } from '../message-mapping.js';
import { topicPatternOf } from '../names.js';
import { Fetcher } from './fetcher.js';
import { PartitionState, type Position } from './partition-state.js';

/** How long to deliver before yielding to the event loop. Without that, no heartbeat would be sent. */
const TIME_SLICE = 20;
const MIN_BATCH_LIMIT = 64 * 1024 * 1024;

export interface PartitionReaderListener {
  deliver(delivery: Delivery): void;
  /** A matching topic was created, deleted or changed. The reader has already removed its deleted partitions. */
  topicChanged(name: string): void;
  /** The offsets of some partition may have advanced. */
  progressed?(): void;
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
  #unsettled = 0;
  #dispatching = false;
  #drained: Deferred<void> | undefined;

  constructor(cluster: Cluster, spec: ConsumerSpec, listener: PartitionReaderListener) {
    this.topicPattern = topicPatternOf(spec.pattern, cluster.settings.topicLevels);
    this.#cluster = cluster;
    this.spec = spec;
    this.#listener = listener;
    this.#scope = cluster.scope(cluster.halted);
    this.#fetcher = new Fetcher(cluster, this.states, this.#scope.signal, (states) => {
      for (const state of states) this.#ready.add(state);
      this.#dispatch();
    });
    const unwatch = cluster.metadata.watch(this.topicPattern, (name, topic) => {
      for (const state of this.states.values()) {
        if (state.topic !== name) continue;
        if (topic?.leaders[state.partition] === undefined || topic.id !== state.topicId) this.remove(state);
      }
      this.#fetcher.wake();
      listener.topicChanged(name);
    });
    onAbort(this.#scope.signal, () => {
      unwatch();
      this.#drained?.resolve();
    });
  }

  add(position: Position): PartitionState {
    const state = new PartitionState(position);
    this.states.set(keyOf(state), state);
    this.#fetcher.wake();
    return state;
  }

  remove(state: PartitionState): void {
    if (this.states.get(keyOf(state)) === state) this.states.delete(keyOf(state));
    this.#ready.delete(state);
    this.resume();
  }

  /** Call this after unpausing a partition, or raising its `limit`. */
  resume(): void {
    this.#fetcher.wake();
    this.#schedule();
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

  #dispatch(): void {
    if (this.#dispatching) return;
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
    // Give one partition at most half of the prefetch that the others leave, so that stuck handlers cannot starve them.
    return manual === true || this.states.size === 1 || state.unsettled.size < prefetch - this.#unsettled;
  }

  /** Returns whether the partition advanced, by delivering or by skipping. */
  #deliverOne(state: PartitionState): boolean {
    const { context, settings } = this.#cluster;
    const neededFetch = this.#fetcher.needsFetch(state);
    try {
      const record = state.take(Math.max(MIN_BATCH_LIMIT, 4 * context.maxMessageBytes));
      if (!record) return false;
      const packet = toPacket(record, state.channel, settings.topicLevels);
      if (!this.#wants(packet, state)) return true;
      const { unsettled } = state;
      unsettled.add(record.offset);
      this.#unsettled++;
      const ack = (): void => {
        if (!unsettled.delete(record.offset)) return;
        this.#unsettled--;
        if (!this.#dispatching) this.#schedule();
      };
      this.#listener.deliver({ packet, native: record, ack });
    } catch (error) {
      context.report(error as MessagingError);
    } finally {
      if (!neededFetch && this.#fetcher.needsFetch(state)) this.#fetcher.wake();
    }
    return true;
  }

  #wants({ channel }: Packet, state: PartitionState): boolean {
    const { role, pattern } = this.spec;
    // An inbox also takes records without a channel header, because a third-party responder knows only the topic.
    const wholeTopic = role === 'inbox' || this.#cluster.settings.topicLevels === undefined;
    return (wholeTopic && channel === state.channel) || matches(pattern, channel);
  }
}
