import { MessagingError, type OutgoingPacket, quote, reasonOf, sleep } from '../../../src/core/adapter/index.js';
import { asBuffer } from '../../shared/buffers.js';
import { coalesce } from '../../shared/coalesce.js';
import type { Address } from '../../shared/network.js';
import { type Cluster, RETRY_BACKOFF } from '../client/cluster.js';
import type { MetadataCache, Topic } from '../client/metadata-cache.js';
import { encodeBatch, type OutgoingRecord, recordSize } from '../client/record-batch.js';
import { byTopic, keyOf, type Partition } from '../client/requests.js';
import type { Destination } from '../destination.js';
import { BrokerError, Code, isRetriable, toMessagingError } from '../errors.js';
import { CONTROL_TOPIC, isLibraryTopic } from '../names.js';
import { partitionFor } from './partitioner.js';

/** With its records' framing, this stays under the 1 MB that a topic takes by default. */
const MAX_BATCH_BYTES = 512 * 1024;
const MAX_REQUEST_BYTES = 4 * 1024 * 1024;
/** At 100 MB a broker closes the socket with no error code, and the core would lose more connections by resending. */
const MAX_RECORD_BYTES = 95 * 1024 * 1024;
/** How long to wait for a topic that another client has just created to appear in our broker's metadata. */
const NEW_TOPIC_GRACE = 1500;

/** Errors that one record causes, but for which the broker refuses its whole batch. */
const BAD_RECORD: readonly number[] = [
  Code.messageTooLarge,
  Code.batchTooLarge,
  Code.invalidRecord,
  Code.corruptMessage,
];
const MAYBE_WRITTEN: readonly number[] = [
  Code.requestTimedOut,
  Code.networkException,
  Code.notEnoughReplicasAfterAppend,
];

interface PendingRecord {
  readonly packet: OutgoingPacket;
  readonly to: Destination;
  readonly record: OutgoingRecord;
  readonly size: number;
  readonly createdAt: number;
  resolve(): void;
  reject(error: MessagingError): void;
}

/** The unconfirmed records of one partition. Only one batch of them is in flight at a time, which keeps their order. */
interface PartitionQueue extends Partition {
  entries: PendingRecord[];
  /** The most records in a batch. Halved after each `BAD_RECORD` error, until the bad record is sent alone. */
  maxRecords: number;
  failures: number;
  backingOff: boolean;
  sending: boolean;
}

/** Batches the records sent in one tick, or while a request is in flight, into one request for each broker. */
export class Producer {
  readonly #cluster: Cluster;
  readonly #metadata: MetadataCache;
  /** Records whose topic is being looked up or created. */
  readonly #awaitingMetadata = new Map<string, PendingRecord[]>();
  readonly #queues = new Map<string, PartitionQueue>();
  /** The partitions whose leader has confirmed a batch. That of a new topic refuses the first ones, unwritten. */
  readonly #confirmed = new Set<string>();
  readonly #busyLeaders = new Set<Address>();
  readonly #schedule = coalesce(() => this.#flush());

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
    this.#metadata = cluster.metadata;
  }

  send(packet: OutgoingPacket, to: Destination, record: OutgoingRecord): Promise<void> {
    return new Promise((resolve, reject) => {
      const entry = { packet, to, record, size: recordSize(record), createdAt: performance.now(), resolve, reject };
      if (entry.size > MAX_RECORD_BYTES) return this.#fail([entry], new BrokerError(Code.messageTooLarge));
      const waiting = this.#awaitingMetadata.get(to.topic);
      const topic = this.#metadata.use(to.topic);
      if (waiting) waiting.push(entry);
      else if (topic && (to.partition ?? 0) < topic.leaders.length) this.#append(entry, topic);
      else void this.#awaitMetadata(to.topic, [entry]);
    });
  }

  async #awaitMetadata(name: string, entries: PendingRecord[]): Promise<void> {
    this.#awaitingMetadata.set(name, entries);
    try {
      const topic = await this.#resolveTopic(name, entries);
      for (const entry of entries) this.#append(entry, topic);
    } catch (cause) {
      this.#fail(entries, cause);
    }
    this.#awaitingMetadata.delete(name);
  }

  async #resolveTopic(name: string, entries: readonly PendingRecord[]): Promise<Topic> {
    const { halted: signal, settings } = this.#cluster;
    // Do not wait for the control topic: a cancellation may be lost, and should not delay closing the bus.
    const deadline = performance.now() + (name === CONTROL_TOPIC ? 0 : NEW_TOPIC_GRACE);
    for (let failures = 1; ; failures++) {
      // Never create a reply topic: its name comes from a request, which is untrusted input.
      const replies = entries.every(({ packet }) => packet.kind === 'reply');
      const topic = await (replies ? this.#metadata.lookUp(name) : this.#metadata.ensure(name));
      if (topic) return topic;
      if (performance.now() > deadline) {
        const hint =
          settings.createTopics || replies ? 'The requester must create it' : 'Create it, or set "createTopics"';
        throw new MessagingError('INVALID_CHANNEL', `Kafka has no topic ${quote(name)}. ${hint}.`);
      }
      await sleep(RETRY_BACKOFF.jittered(failures), signal);
    }
  }

  #append(entry: PendingRecord, topic: Topic): void {
    const partition = entry.to.partition ?? choosePartition(entry, topic);
    if (topic.leaders[partition] === undefined) {
      const text = `The requester's reply topic ${quote(topic.name)} has no partition ${partition}.`;
      entry.reject(new MessagingError('INVALID_CHANNEL', text));
      return;
    }
    const key = keyOf({ topic: topic.name, partition });
    const queue = this.#queues.get(key);
    if (queue) {
      queue.entries.push(entry);
    } else {
      const initial = { maxRecords: Number.POSITIVE_INFINITY, failures: 0, backingOff: false, sending: false };
      this.#queues.set(key, { topic: topic.name, partition, entries: [entry], ...initial });
    }
    this.#schedule();
  }

  #flush(): void {
    if (this.#cluster.halted.aborted) return;
    const byLeader = new Map<Address, PartitionQueue[]>();
    for (const [key, queue] of this.#queues) {
      if (queue.backingOff || queue.sending) continue;
      const leader = this.#metadata.leaderOf(queue);
      if (queue.entries.length === 0) this.#queues.delete(key);
      else if (!leader) void this.#backOff(queue, new BrokerError(Code.leaderNotAvailable));
      else if (!this.#busyLeaders.has(leader) && !byLeader.get(leader)?.push(queue)) byLeader.set(leader, [queue]);
    }
    for (const [leader, queues] of byLeader) void this.#sendTo(leader, queues);
  }

  async #sendTo(leader: Address, queues: readonly PartitionQueue[]): Promise<void> {
    this.#busyLeaders.add(leader);
    for (const queue of queues) queue.sending = true;
    try {
      const socket = await this.#cluster.socket(leader, 'produce');
      if (this.#cluster.halted.aborted) return;
      const batches = takeBatches(queues);
      // Shorter than our own timeout, so that slow replicas cause an error response and not a lost connection.
      const timeout = Math.ceil(this.#cluster.settings.requestTimeout / 2);
      const { topics } = await socket.call('Produce', { timeout, topics: byTopic(batches) });
      const codes = new Map<string, number>();
      for (const { topicName: topic, partitions } of topics) {
        for (const { partition, errorCode } of partitions) codes.set(keyOf({ topic, partition }), errorCode);
      }
      for (const { queue, count } of batches)
        this.#complete(queue, count, codes.get(keyOf(queue)) ?? Code.networkException);
    } catch (cause) {
      // Either nothing was sent, or the connection is lost and the core sends it all again.
      for (const queue of queues) void this.#backOff(queue, cause);
    }
    for (const queue of queues) queue.sending = false;
    this.#busyLeaders.delete(leader);
    this.#schedule();
  }

  #complete(queue: PartitionQueue, count: number, errorCode: number): void {
    // Move the queue to the end, so that a request that fills up does not always leave out the same partitions.
    this.#queues.delete(keyOf(queue));
    this.#queues.set(keyOf(queue), queue);
    if (errorCode === Code.none) {
      for (const entry of queue.entries.splice(0, count)) entry.resolve();
      this.#confirmed.add(keyOf(queue));
      queue.failures = 0;
      queue.maxRecords *= 2;
      return;
    }
    const error = new BrokerError(errorCode);
    if (count > 1 && BAD_RECORD.includes(errorCode)) {
      queue.maxRecords = Math.ceil(count / 2);
    } else if (!error.retriable) {
      this.#fail(queue.entries.splice(0, count), error);
    } else {
      const maybeWritten = MAYBE_WRITTEN.includes(errorCode);
      const resent = queue.entries.slice(0, count).filter(({ packet }) => packet.confirm || !maybeWritten);
      // A leader that is replaced between a write and its replication answers that it is not the leader.
      const replaced = errorCode === Code.notLeader && this.#confirmed.delete(keyOf(queue));
      if (maybeWritten || replaced) this.#reportResent(queue.topic, resent.length, error);
      // Sending an 'at-most-once' message again could deliver it twice.
      if (maybeWritten) this.#drop(queue, error, ({ packet }, index) => index < count && !packet.confirm);
      void this.#backOff(queue, error);
    }
  }

  #reportResent(topic: string, replayed: number, cause: BrokerError): void {
    if (replayed === 0 || isLibraryTopic(topic)) return;
    const text = `Sending ${replayed} message(s) to the topic ${quote(topic)} again, which may write them twice: ${cause.message}.`;
    const cure = 'Give messages an "id", and their subscribers "dedupe".';
    this.#cluster.context.warn?.(`${text} ${cure}`, { key: 'kafka sent again', replayed });
  }

  /** Pauses a queue, fails the records older than `requestTimeout`, and looks up the partition's leader again. */
  async #backOff(queue: PartitionQueue, cause: unknown): Promise<void> {
    const { halted: signal, settings } = this.#cluster;
    queue.backingOff = true;
    await sleep(RETRY_BACKOFF.jittered(++queue.failures), signal);
    if (signal.aborted) return;
    const oldest = performance.now() - settings.requestTimeout;
    this.#drop(queue, cause, ({ createdAt }) => createdAt < oldest);
    try {
      const topic = await this.#resolveTopic(queue.topic, queue.entries);
      // If the topic was recreated with fewer partitions, these records need another partition.
      const displaced = queue.partition >= topic.leaders.length ? queue.entries.splice(0) : [];
      for (const entry of displaced) this.#append(entry, topic);
    } catch (failure) {
      this.#fail(queue.entries.splice(0), failure);
    }
    queue.backingOff = false;
    this.#schedule();
  }

  #drop(queue: PartitionQueue, cause: unknown, shouldDrop: (entry: PendingRecord, index: number) => boolean): void {
    this.#fail(queue.entries.filter(shouldDrop), cause);
    queue.entries = queue.entries.filter((entry, index) => !shouldDrop(entry, index));
  }

  #fail(entries: readonly PendingRecord[], cause: unknown): void {
    // The core sends these again on its next connection.
    if (this.#cluster.halted.aborted) return;
    for (const { packet, reject } of entries) {
      const what = `the message for ${quote(packet.channel)}`;
      const text = `Kafka did not confirm ${what}: ${reasonOf(cause)}. Check that its brokers are running.`;
      reject(isRetriable(cause) ? new MessagingError('TIMEOUT', text, { cause }) : toMessagingError(what, cause));
    }
  }
}

/** The partition that each topic's latest message without a key went to. Such messages are sent round-robin. */
const lastPartitions = new WeakMap<Topic, number>();

function choosePartition({ packet, to, record }: PendingRecord, topic: Topic): number {
  const { leaders } = topic;
  // Even without a key, keep the order of one request's replies, and of a channel that shares its topic.
  const key =
    record.key ??
    (packet.key === undefined ? undefined : Buffer.from(packet.key)) ??
    (packet.kind === 'reply' && packet.correlationId ? asBuffer(packet.correlationId) : undefined) ??
    (packet.kind === 'event' && to.channel !== undefined ? Buffer.from(to.channel) : undefined);
  if (key) return partitionFor(key, leaders.length);
  let partition = lastPartitions.get(topic) ?? Math.floor(Math.random() * leaders.length);
  for (let tried = 0; tried < leaders.length; tried++) {
    partition = (partition + 1) % leaders.length;
    if (leaders[partition] !== -1) break;
  }
  lastPartitions.set(topic, partition);
  return partition;
}

function takeBatches(
  queues: readonly PartitionQueue[],
): (Partition & { queue: PartitionQueue; count: number; batch: Buffer })[] {
  const batches = [];
  let total = 0;
  for (const queue of queues) {
    let count = 0;
    let bytes = 0;
    for (const { size } of queue.entries) {
      if (count > 0 && (count >= queue.maxRecords || bytes + size > MAX_BATCH_BYTES)) break;
      count++;
      bytes += size;
    }
    if (total > 0 && total + bytes > MAX_REQUEST_BYTES) break;
    total += bytes;
    const { topic, partition } = queue;
    batches.push({ topic, partition, queue, count, batch: encodeBatch(queue.entries.slice(0, count)) });
  }
  return batches;
}
