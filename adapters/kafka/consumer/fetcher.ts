import { MessagingError, quote, reasonOf, sleep } from '../../../src/core/adapter/index.js';
import { Backoff } from '../../../src/core/async/backoff.js';
import { type Cluster, RETRY_BACKOFF } from '../client/cluster.js';
import { loadDecompressor } from '../client/compression.js';
import type { Batch } from '../client/record-batch.js';
import { type Address, byTopic, type Fetched, keyOf } from '../client/requests.js';
import type { Socket } from '../client/socket.js';
import { BrokerError, Code, check, isTransient, refusal } from '../errors.js';
import { isLibraryTopic } from '../names.js';
import { logOffsets } from './list-offsets.js';
import type { Cursor } from './partition-state.js';

/** How long the broker may hold a fetch that covers all our partitions there. A message ends the wait at once. */
const LONG_WAIT = 5000;
/** The same for a fetch that leaves out a partition, which cannot be asked for until it returns. */
const SHORT_WAIT = new Backoff({ delay: 10, maxDelay: 500 });
/** How long a new partition waits for the fetch under way, before that is cut off by closing its socket. */
const PATIENCE = 25;
/** How often to try again what only a person can mend. */
const STUCK_RETRY = 5000;
/** One consumer's read-ahead, which its partitions share. */
const BUFFER_BYTES = 16 * 1024 * 1024;
const PARTITION_BYTES = { min: 16 * 1024, max: 1024 * 1024 };

/** One consumer's socket to one broker. */
interface Line {
  socket?: Socket | undefined;
  /** The offsets in the fetch under way. */
  asked?: Map<Cursor, number> | undefined;
  long?: boolean;
  cutOff?: ReturnType<typeof setTimeout> | undefined;
  emptyFetches: number;
}

interface Trouble {
  readonly since: number;
  failures: number;
  resting: boolean;
  reported: boolean;
}

/** Keeps the buffers of one consumer's cursors filled. A partition in trouble rests, and holds up no other. */
export class Fetcher {
  readonly #cluster: Cluster;
  readonly #cursors: ReadonlyMap<string, Cursor>;
  readonly #signal: AbortSignal;
  readonly #moved: (cursors: readonly Cursor[]) => void;
  readonly #lines = new Map<Address, Line>();
  readonly #troubles = new WeakMap<Cursor, Trouble>();
  /** A broker fills its response in the order of the request, so those served last go to the back. */
  readonly #lastServed = new WeakMap<Cursor, number>();
  #servings = 0;
  #scheduled = false;

  /** @param moved Is told of the cursors that have got further. */
  constructor(
    cluster: Cluster,
    cursors: ReadonlyMap<string, Cursor>,
    signal: AbortSignal,
    moved: (cursors: readonly Cursor[]) => void,
  ) {
    this.#cluster = cluster;
    this.#cursors = cursors;
    this.#signal = signal;
    this.#moved = moved;
  }

  /** Whether it has room for another fetch. */
  isHungry(cursor: Cursor): boolean {
    return cursor.bufferedBytes < this.#partitionBytes / 2;
  }

  /** Whether it has been reported as unreadable. */
  isStuck(cursor: Cursor): boolean {
    return this.#troubles.get(cursor)?.reported === true;
  }

  /** To be called when there may be something new to ask for. */
  wake(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    queueMicrotask(() => this.#plan());
  }

  get #partitionBytes(): number {
    const share = Math.floor(BUFFER_BYTES / this.#cursors.size);
    return Math.max(PARTITION_BYTES.min, Math.min(share, PARTITION_BYTES.max));
  }

  #plan(): void {
    this.#scheduled = false;
    if (this.#signal.aborted) return;
    const byLeader = new Map<Address, Cursor[]>();
    for (const cursor of this.#cursors.values()) {
      const leader = this.#cluster.metadata.leaderOf(cursor);
      if (!leader) void this.#rest([cursor], new BrokerError(Code.leaderNotAvailable));
      else if (!byLeader.get(leader)?.push(cursor)) byLeader.set(leader, [cursor]);
    }
    for (const [leader, line] of this.#lines) {
      if (byLeader.has(leader)) continue;
      line.socket?.close();
      if (!line.asked) this.#lines.delete(leader);
    }
    for (const [leader, led] of byLeader) {
      const line = this.#lines.get(leader) ?? { emptyFetches: 0 };
      this.#lines.set(leader, line);
      const wanted = led.filter((one) => !one.paused && this.isHungry(one) && !this.#troubles.get(one)?.resting);
      if (!line.asked) {
        if (wanted.length > 0) void this.#fetch(leader, line, wanted, wanted.length === led.length);
      } else if (line.long && wanted.some((one) => !line.asked?.has(one))) {
        line.cutOff ??= setTimeout(() => line.socket?.close(), PATIENCE);
      }
    }
  }

  async #fetch(leader: Address, line: Line, cursors: Cursor[], long: boolean): Promise<void> {
    cursors.sort((a, b) => (this.#lastServed.get(a) ?? 0) - (this.#lastServed.get(b) ?? 0));
    const asked = new Map(cursors.map((cursor) => [cursor, cursor.fetchOffset]));
    line.asked = asked;
    line.long = false;
    try {
      if (!line.socket?.alive) {
        line.socket = undefined;
        line.socket = await this.#cluster.dial(leader, this.#signal);
      } else {
        const maxBytes = this.#partitionBytes;
        const maxWaitTime = long ? LONG_WAIT : SHORT_WAIT.after(++line.emptyFetches);
        const topics = byTopic(
          cursors.map(({ topic, partition, fetchOffset }) => ({ topic, partition, fetchOffset, maxBytes })),
        );
        line.long = long;
        const request = { maxWaitTime, minBytes: 1, maxBytes: BUFFER_BYTES, topics };
        const { errorCode, partitions } = await line.socket.call('Fetch', request, maxWaitTime);
        check(errorCode);
        if (this.#distribute(partitions, asked)) line.emptyFetches = 0;
      }
    } catch (cause) {
      // A socket that died in mid-fetch was either cut off by us, or has taken the whole connection with it.
      if (!line.socket || line.socket.alive) void this.#rest(cursors, cause);
    }
    clearTimeout(line.cutOff);
    line.asked = line.cutOff = undefined;
    this.wake();
  }

  /** Returns whether anything came. */
  #distribute(partitions: readonly Fetched[], asked: ReadonlyMap<Cursor, number>): boolean {
    const moved: Cursor[] = [];
    for (const fetched of partitions) {
      const cursor = this.#cursors.get(keyOf(fetched));
      if (!cursor || asked.get(cursor) !== cursor.fetchOffset) continue;
      if (fetched.errorCode === Code.offsetOutOfRange) {
        void this.#rest([cursor], undefined, () => this.#relocate(cursor));
      } else if (fetched.errorCode !== Code.none) {
        void this.#rest([cursor], new BrokerError(fetched.errorCode));
      } else {
        const obstacle = fetched.batches.length > 0 ? cursor.accept(fetched) : undefined;
        const further = asked.get(cursor) !== cursor.fetchOffset;
        if (further || !obstacle) this.#troubles.delete(cursor);
        if (further) this.#lastServed.set(cursor, ++this.#servings);
        if (further) moved.push(cursor);
        if (obstacle) void this.#rest([cursor], undefined, () => overcome(obstacle, cursor));
      }
    }
    if (moved.length > 0 && !this.#signal.aborted) this.#moved(moved);
    return moved.length > 0;
  }

  /** Leaves cursors out of the fetches while `mend` runs and, unless that succeeds, for a while longer. */
  async #rest(all: readonly Cursor[], cause: unknown, mend?: () => Promise<void>): Promise<void> {
    const cursors = all.filter((cursor) => !this.#troubles.get(cursor)?.resting);
    const [first] = cursors;
    if (!first) return;
    const trouble = {
      since: performance.now(),
      failures: 0,
      reported: false,
      ...this.#troubles.get(first),
      resting: true,
    };
    for (const cursor of cursors) this.#troubles.set(cursor, trouble);
    const failure = mend ? await mend().catch((error: unknown) => error) : cause;
    if (failure !== undefined) {
      const passing = isTransient(failure);
      const overdue = performance.now() - trouble.since > this.#cluster.settings.requestTimeout;
      if ((overdue || !passing) && !trouble.reported) {
        trouble.reported = true;
        this.#report(refusal(`the reading of ${describe(first)}`, failure));
        this.#moved([]);
      }
      await sleep(passing ? RETRY_BACKOFF.jittered(++trouble.failures) : STUCK_RETRY, this.#signal);
      if (passing && !this.#signal.aborted) await this.#cluster.metadata.refresh(cursors.map(({ topic }) => topic));
    }
    trouble.resting = false;
    this.wake();
  }

  /** The log no longer holds the offset. Going on from its start may repeat messages, but skips none that are left. */
  async #relocate(cursor: Cursor): Promise<void> {
    await this.#cluster.metadata.refresh([cursor.topic]);
    const [start] = await logOffsets(this.#cluster, [cursor], 'earliest');
    if (!start || this.#cursors.get(keyOf(cursor)) !== cursor) return;
    const lost = start.offset - cursor.fetchOffset;
    const text =
      lost > 0
        ? `Offsets ${cursor.fetchOffset} to ${start.offset - 1} of ${describe(cursor)} were deleted before they were read. Raise the topic's retention.`
        : `The log of ${describe(cursor)} now ends before offset ${cursor.fetchOffset}, so it is read again from its start.`;
    if (!isLibraryTopic(cursor.topic)) this.#report(new MessagingError(lost > 0 ? 'OVERFLOW' : 'REJECTED', text));
    if (lost > 0) cursor.fetchOffset = start.offset;
    else cursor.rewind(start.offset);
    this.#moved([cursor]);
  }

  #report(error: MessagingError): void {
    if (!this.#signal.aborted) this.#cluster.context.report(error);
  }
}

export const describe = ({ topic, partition }: Cursor): string => `partition ${partition} of the topic ${quote(topic)}`;

/** Resolves if fetching the batch again is worth while. The partition waits for it, since skipping would lose it. */
async function overcome(batch: Batch, cursor: Cursor): Promise<void> {
  const stuck = (code: 'UNSUPPORTED' | 'DECODE', why: string, cause?: unknown): MessagingError => {
    const text = `The batch at offset ${cursor.fetchOffset} of ${describe(cursor)} ${why}. The partition waits there.`;
    return new MessagingError(code, text, { cause });
  };
  if (!batch.current) throw stuck('UNSUPPORTED', 'has the format of Kafka 0.10 or older');
  if (!batch.intact) throw stuck('DECODE', 'fails its checksum');
  await loadDecompressor(batch.compression).catch((error: Error) => {
    throw stuck('UNSUPPORTED', reasonOf(error), error.cause);
  });
}
