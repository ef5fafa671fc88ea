import { MessagingError, type ReportDetails, reasonOf, sleep } from '../../../src/core/adapter/index.js';
import { Backoff } from '../../../src/core/async/backoff.js';
import { coalesce } from '../../shared/coalesce.js';
import type { Address } from '../../shared/network.js';
import { type Cluster, RETRY_BACKOFF } from '../client/cluster.js';
import { loadDecompressor } from '../client/compression.js';
import type { RecordBatch } from '../client/record-batch.js';
import { byTopic, type FetchedPartition, keyOf } from '../client/requests.js';
import type { Socket } from '../client/socket.js';
import { BrokerError, Code, checkCode, isRetriable, toMessagingError } from '../errors.js';
import { isLibraryTopic } from '../names.js';
import { listOffsets } from './list-offsets.js';
import type { PartitionState } from './partition-state.js';

/** The longest wait of a fetch that covers all of our partitions on its broker. A new message ends it at once. */
const LONG_WAIT = 5000;
/** The wait of a fetch that leaves out a partition, which cannot be fetched until it returns. Grows while idle. */
const SHORT_WAIT = new Backoff({ delay: 10, maxDelay: 500 });
/** How long a new partition waits for a long poll to return, before we interrupt the poll by closing its socket. */
const INTERRUPT_DELAY = 25;
/** How often to retry after an error that an operator must fix, such as a missing access right. */
const STUCK_RETRY = 5000;
/** One consumer's read-ahead, which its partitions share. */
const BUFFER_BYTES = 16 * 1024 * 1024;
const PARTITION_BYTES = { min: 16 * 1024, max: 1024 * 1024 };

/** The state of one consumer's fetches from one broker, which use a socket of their own. */
interface BrokerFetchLoop {
  socket?: Socket | undefined;
  /** The offsets that the fetch in flight asked for. */
  requested?: Map<PartitionState, number> | undefined;
  longPoll?: boolean;
  interruptTimer?: ReturnType<typeof setTimeout> | undefined;
  emptyFetches: number;
}

interface RetryState {
  readonly since: number;
  failures: number;
  backingOff: boolean;
  reported: boolean;
}

/** Keeps the buffers of one consumer's partitions filled. A partition with an error backs off and delays no other. */
export class Fetcher {
  /** Call this when a partition may have become fetchable. */
  readonly wake = coalesce(() => this.#sendFetches(), queueMicrotask);
  readonly #cluster: Cluster;
  readonly #states: ReadonlyMap<string, PartitionState>;
  readonly #signal: AbortSignal;
  readonly #onAdvanced: (states: readonly PartitionState[]) => void;
  readonly #loops = new Map<Address, BrokerFetchLoop>();
  readonly #retries = new WeakMap<PartitionState, RetryState>();
  /**
   * A broker fills its response in the order of the request, so the partitions served most recently are listed last.
   */
  readonly #lastServed = new WeakMap<PartitionState, number>();
  #serveCount = 0;

  /** @param onAdvanced Called with the partitions whose fetch offset has changed. */
  constructor(
    cluster: Cluster,
    states: ReadonlyMap<string, PartitionState>,
    signal: AbortSignal,
    onAdvanced: (states: readonly PartitionState[]) => void,
  ) {
    this.#cluster = cluster;
    this.#states = states;
    this.#signal = signal;
    this.#onAdvanced = onAdvanced;
  }

  /** Whether the partition's buffer has room for another fetch. */
  needsFetch(state: PartitionState): boolean {
    return state.bufferedBytes < this.#partitionBytes / 2;
  }

  /** Whether the partition has been reported as unreadable. */
  isStuck(state: PartitionState): boolean {
    return this.#retries.get(state)?.reported === true;
  }

  get #partitionBytes(): number {
    const share = Math.floor(BUFFER_BYTES / this.#states.size);
    return Math.max(PARTITION_BYTES.min, Math.min(share, PARTITION_BYTES.max));
  }

  #sendFetches(): void {
    if (this.#signal.aborted) return;
    const byLeader = new Map<Address, PartitionState[]>();
    for (const state of this.#states.values()) {
      const leader = this.#cluster.metadata.leaderOf(state);
      if (!leader) void this.#backOff([state], new BrokerError(Code.leaderNotAvailable));
      else if (!byLeader.get(leader)?.push(state)) byLeader.set(leader, [state]);
    }
    for (const [leader, loop] of this.#loops) {
      if (byLeader.has(leader)) continue;
      loop.socket?.close();
      if (!loop.requested) this.#loops.delete(leader);
    }
    for (const [leader, led] of byLeader) {
      const loop = this.#loops.get(leader) ?? { emptyFetches: 0 };
      this.#loops.set(leader, loop);
      const wanted = led.filter((one) => !one.paused && this.needsFetch(one) && !this.#retries.get(one)?.backingOff);
      if (!loop.requested) {
        if (wanted.length > 0) void this.#fetch(leader, loop, wanted, wanted.length === led.length);
      } else if (loop.longPoll && wanted.some((one) => !loop.requested?.has(one))) {
        loop.interruptTimer ??= setTimeout(() => loop.socket?.close(), INTERRUPT_DELAY);
      }
    }
  }

  async #fetch(leader: Address, loop: BrokerFetchLoop, states: PartitionState[], longPoll: boolean): Promise<void> {
    states.sort((a, b) => (this.#lastServed.get(a) ?? 0) - (this.#lastServed.get(b) ?? 0));
    const requested = new Map(states.map((state) => [state, state.fetchOffset]));
    loop.requested = requested;
    loop.longPoll = false;
    try {
      if (!loop.socket?.live) {
        loop.socket = undefined;
        loop.socket = await this.#cluster.connect(leader, this.#signal);
      } else {
        const maxBytes = this.#partitionBytes;
        const maxWaitTime = longPoll ? LONG_WAIT : SHORT_WAIT.after(++loop.emptyFetches);
        const topics = byTopic(
          states.map(({ topic, partition, fetchOffset }) => ({ topic, partition, fetchOffset, maxBytes })),
        );
        loop.longPoll = longPoll;
        const request = { maxWaitTime, minBytes: 1, maxBytes: BUFFER_BYTES, topics };
        const { errorCode, partitions } = await loop.socket.call('Fetch', request, maxWaitTime);
        checkCode(errorCode);
        if (this.#handleResponse(partitions, requested)) loop.emptyFetches = 0;
      }
    } catch (cause) {
      // No back-off if the socket closed in mid-fetch: either we interrupted it, or the whole connection is lost.
      if (!loop.socket || loop.socket.live) void this.#backOff(states, cause);
    }
    clearTimeout(loop.interruptTimer);
    loop.requested = loop.interruptTimer = undefined;
    this.wake();
  }

  /** Returns whether any partition advanced. */
  #handleResponse(partitions: readonly FetchedPartition[], requested: ReadonlyMap<PartitionState, number>): boolean {
    const advanced: PartitionState[] = [];
    for (const fetched of partitions) {
      const state = this.#states.get(keyOf(fetched));
      if (!state || requested.get(state) !== state.fetchOffset) continue;
      if (fetched.errorCode === Code.offsetOutOfRange) {
        void this.#backOff([state], undefined, () => this.#resetOffset(state));
      } else if (fetched.errorCode !== Code.none) {
        void this.#backOff([state], new BrokerError(fetched.errorCode));
      } else {
        const unreadable = fetched.batches.length > 0 ? state.addFetched(fetched) : undefined;
        const hasAdvanced = requested.get(state) !== state.fetchOffset;
        if (hasAdvanced || !unreadable) this.#retries.delete(state);
        if (hasAdvanced) this.#lastServed.set(state, ++this.#serveCount);
        if (hasAdvanced) advanced.push(state);
        if (unreadable) void this.#backOff([state], undefined, () => makeBatchReadable(unreadable, state));
      }
    }
    if (advanced.length > 0 && !this.#signal.aborted) this.#onAdvanced(advanced);
    return advanced.length > 0;
  }

  /** Stops fetching these partitions while `recover` runs and, unless that succeeds, for a delay after it. */
  async #backOff(all: readonly PartitionState[], cause: unknown, recover?: () => Promise<void>): Promise<void> {
    const states = all.filter((state) => !this.#retries.get(state)?.backingOff);
    const [first] = states;
    if (!first) return;
    const retry = {
      since: performance.now(),
      failures: 0,
      reported: false,
      ...this.#retries.get(first),
      backingOff: true,
    };
    for (const state of states) this.#retries.set(state, retry);
    const failure = recover ? await recover().catch((error: unknown) => error) : cause;
    if (failure !== undefined) {
      const retriable = isRetriable(failure);
      const overdue = performance.now() - retry.since > this.#cluster.settings.requestTimeout;
      if ((overdue || !retriable) && !retry.reported) {
        retry.reported = true;
        this.#report(toMessagingError(`the reading of ${first}`, failure), { key: `kafka unreadable ${first.topic}` });
        this.#onAdvanced([]);
      }
      await sleep(retriable ? RETRY_BACKOFF.jittered(++retry.failures) : STUCK_RETRY, this.#signal);
      if (retriable && !this.#signal.aborted) await this.#cluster.metadata.refresh(states.map(({ topic }) => topic));
    }
    retry.backingOff = false;
    this.wake();
  }

  /** Moves an out-of-range offset to the start of the log. That may repeat messages, but skips none that remain. */
  async #resetOffset(state: PartitionState): Promise<void> {
    await this.#cluster.metadata.refresh([state.topic]);
    const [[start], [end]] = await Promise.all([
      listOffsets(this.#cluster, [state], 'earliest'),
      listOffsets(this.#cluster, [state], 'latest'),
    ]);
    if (!start || !end || this.#states.get(keyOf(state)) !== state) return;
    const lost = start.offset - state.fetchOffset;
    // Replies and cancellations that are this old are of no use, and repeats of them do no harm.
    if (!isLibraryTopic(state.topic)) this.#report(...describeReset(state, start.offset, end.offset));
    if (lost > 0) state.fetchOffset = start.offset;
    else state.rewind(start.offset);
    this.#onAdvanced([state]);
  }

  #report(error: MessagingError, details: ReportDetails): void {
    if (!this.#signal.aborted) this.#cluster.context.report(error, details);
  }
}

function describeReset(state: PartitionState, start: number, end: number): [MessagingError, ReportDetails] {
  const { fetchOffset: offset, topic } = state;
  if (start > offset) {
    const text = `Offsets ${offset} to ${start - 1} of ${state} were deleted before they were read. Raise the topic's retention.`;
    return [new MessagingError('OVERFLOW', text), { key: `kafka retention ${topic}`, dropped: start - offset }];
  }
  const replayed = Math.max(0, Math.min(end, state.deliveredOffset) - start);
  const why =
    end < offset
      ? `The log of ${state} now ends before offset ${offset}`
      : `Kafka refused offset ${offset} of ${state}`;
  const cure = 'If nobody set that offset, a broker lost data: use "replicas" and "min.insync.replicas".';
  const text = `${why}, so it is read again from its start, which may repeat ${replayed} message(s). ${cure}`;
  return [new MessagingError('REJECTED', text), { key: `kafka out of range ${topic}`, replayed }];
}

/** Loads the batch's decompressor, or throws why it is unreadable. It is never skipped, since that would lose it. */
async function makeBatchReadable(batch: RecordBatch, state: PartitionState): Promise<void> {
  const stuck = (code: 'UNSUPPORTED' | 'DECODE', why: string, cause?: unknown): MessagingError => {
    const text = `The batch at offset ${state.fetchOffset} of ${state} ${why}. The partition waits there.`;
    return new MessagingError(code, text, { cause });
  };
  if (!batch.isFormat2) throw stuck('UNSUPPORTED', 'has the format of Kafka 0.10 or older: move the offset past it');
  if (!batch.checksumValid) throw stuck('DECODE', "fails its checksum: if this lasts, check the broker's disk");
  await loadDecompressor(batch.compression).catch((error: Error) => {
    throw stuck('UNSUPPORTED', reasonOf(error), error.cause);
  });
}
