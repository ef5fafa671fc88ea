import { MessagingError, type OutgoingPacket, quote, reasonOf, sleep } from '../../../src/core/adapter/index.js';
import { asBuffer } from '../../shared/buffers.js';
import { type Cluster, RETRY_BACKOFF } from '../client/cluster.js';
import type { Catalog, Topic } from '../client/metadata-cache.js';
import { encodeBatch, type OutgoingRecord, recordSize } from '../client/record-batch.js';
import { type Address, byTopic, keyOf, type Partition } from '../client/requests.js';
import { BrokerError, Code, isTransient, refusal } from '../errors.js';
import type { Destination } from '../message-mapping.js';
import { CONTROL_TOPIC } from '../names.js';
import { partitionFor } from './partitioner.js';

/** With its records' framing, this stays under the 1 MB that a topic takes by default. */
const MAX_BATCH_BYTES = 512 * 1024;
const MAX_REQUEST_BYTES = 4 * 1024 * 1024;
/** At 100 MB a broker drops the connection without a word, and the core would spend several more on sending it again. */
const MAX_RECORD_BYTES = 95 * 1024 * 1024;
/** How long a topic that somebody else has just created may take to reach our broker. */
const NEW_TOPIC_GRACE = 1500;

/** One record is to blame, but the broker refuses its whole batch. */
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

interface Entry {
  readonly packet: OutgoingPacket;
  readonly to: Destination;
  readonly record: OutgoingRecord;
  readonly size: number;
  readonly since: number;
  resolve(): void;
  reject(error: MessagingError): void;
}

/** The records for one partition. Only one batch of them is under way at a time, which keeps their order. */
interface Lane extends Partition {
  entries: Entry[];
  /** Halved after each batch that is refused for one record, until that record stands alone. */
  maxRecords: number;
  failures: number;
  resting: boolean;
  sending: boolean;
}

/** Gathers what is sent in one turn, or while a request is under way, into one request for each broker. */
export class Producer {
  readonly #cluster: Cluster;
  readonly #metadata: Catalog;
  /** Records whose topic is being looked up or created. */
  readonly #unplaced = new Map<string, Entry[]>();
  readonly #lanes = new Map<string, Lane>();
  readonly #busy = new Set<Address>();
  #scheduled = false;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
    this.#metadata = cluster.metadata;
  }

  send(packet: OutgoingPacket, to: Destination, record: OutgoingRecord): Promise<void> {
    return new Promise((resolve, reject) => {
      const entry = { packet, to, record, size: recordSize(record), since: performance.now(), resolve, reject };
      if (entry.size > MAX_RECORD_BYTES) return this.#fail([entry], new BrokerError(Code.messageTooLarge));
      const waiting = this.#unplaced.get(to.topic);
      const topic = this.#metadata.use(to.topic);
      if (waiting) waiting.push(entry);
      else if (topic && (to.partition ?? 0) < topic.leaders.length) this.#place(entry, topic);
      else void this.#discover(to.topic, [entry]);
    });
  }

  async #discover(name: string, entries: Entry[]): Promise<void> {
    this.#unplaced.set(name, entries);
    try {
      const topic = await this.#find(name, entries);
      for (const entry of entries) this.#place(entry, topic);
    } catch (cause) {
      this.#fail(entries, cause);
    }
    this.#unplaced.delete(name);
  }

  async #find(name: string, entries: readonly Entry[]): Promise<Topic> {
    const { halted: signal, settings } = this.#cluster;
    // Cancellations are dispensable, and closing the bus should not wait for them.
    const deadline = performance.now() + (name === CONTROL_TOPIC ? 0 : NEW_TOPIC_GRACE);
    for (let failures = 1; ; failures++) {
      // A stranger's request must not be able to create topics.
      const replies = entries.every(({ packet }) => packet.kind === 'reply');
      const topic = await (replies ? this.#metadata.lookUp(name) : this.#metadata.ensure(name));
      if (topic) return topic;
      if (performance.now() > deadline) {
        const cure =
          settings.createTopics || replies ? 'The requester must create it' : 'Create it, or set "createTopics"';
        throw new MessagingError('INVALID_CHANNEL', `Kafka has no topic ${quote(name)}. ${cure}.`);
      }
      await sleep(RETRY_BACKOFF.jittered(failures), signal);
    }
  }

  #place(entry: Entry, topic: Topic): void {
    const partition = entry.to.partition ?? choosePartition(entry, topic);
    if (topic.leaders[partition] === undefined) {
      const text = `The requester's reply topic ${quote(topic.name)} has no partition ${partition}.`;
      entry.reject(new MessagingError('INVALID_CHANNEL', text));
      return;
    }
    const key = keyOf({ topic: topic.name, partition });
    const lane = this.#lanes.get(key);
    if (lane) {
      lane.entries.push(entry);
    } else {
      const fresh = { maxRecords: Number.POSITIVE_INFINITY, failures: 0, resting: false, sending: false };
      this.#lanes.set(key, { topic: topic.name, partition, entries: [entry], ...fresh });
    }
    this.#schedule();
  }

  #schedule(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    setImmediate(() => this.#flush());
  }

  #flush(): void {
    this.#scheduled = false;
    if (this.#cluster.halted.aborted) return;
    const byLeader = new Map<Address, Lane[]>();
    for (const [key, lane] of this.#lanes) {
      if (lane.resting || lane.sending) continue;
      const leader = this.#metadata.leaderOf(lane);
      if (lane.entries.length === 0) this.#lanes.delete(key);
      else if (!leader) void this.#rest(lane, new BrokerError(Code.leaderNotAvailable));
      else if (!this.#busy.has(leader) && !byLeader.get(leader)?.push(lane)) byLeader.set(leader, [lane]);
    }
    for (const [leader, lanes] of byLeader) void this.#sendTo(leader, lanes);
  }

  async #sendTo(leader: Address, lanes: readonly Lane[]): Promise<void> {
    this.#busy.add(leader);
    for (const lane of lanes) lane.sending = true;
    try {
      const socket = await this.#cluster.socket(leader, 'produce');
      if (this.#cluster.halted.aborted) return;
      const batches = takeBatches(lanes);
      // The broker gives up on its replicas before we give up on the broker.
      const timeout = Math.ceil(this.#cluster.settings.requestTimeout / 2);
      const { topics } = await socket.call('Produce', { timeout, topics: byTopic(batches) });
      const codes = new Map<string, number>();
      for (const { topicName: topic, partitions } of topics) {
        for (const { partition, errorCode } of partitions) codes.set(keyOf({ topic, partition }), errorCode);
      }
      for (const { lane, count } of batches) this.#settle(lane, count, codes.get(keyOf(lane)) ?? Code.networkException);
    } catch (cause) {
      // Either nothing was sent, or the connection is lost and the core sends it all again.
      for (const lane of lanes) void this.#rest(lane, cause);
    }
    for (const lane of lanes) lane.sending = false;
    this.#busy.delete(leader);
    this.#schedule();
  }

  #settle(lane: Lane, count: number, errorCode: number): void {
    // To the back, so that a full request does not always leave out the same lanes.
    this.#lanes.delete(keyOf(lane));
    this.#lanes.set(keyOf(lane), lane);
    if (errorCode === Code.none) {
      for (const entry of lane.entries.splice(0, count)) entry.resolve();
      lane.failures = 0;
      lane.maxRecords *= 2;
      return;
    }
    const error = new BrokerError(errorCode);
    if (count > 1 && BAD_RECORD.includes(errorCode)) {
      lane.maxRecords = Math.ceil(count / 2);
    } else if (!error.retriable) {
      this.#fail(lane.entries.splice(0, count), error);
    } else {
      // Sending an 'at-most-once' message again could deliver it twice.
      if (MAYBE_WRITTEN.includes(errorCode)) {
        this.#drop(lane, error, ({ packet }, index) => index < count && !packet.confirm);
      }
      void this.#rest(lane, error);
    }
  }

  /** Holds a lane back until the cluster has been asked where its partition is now. */
  async #rest(lane: Lane, cause: unknown): Promise<void> {
    const { halted: signal, settings } = this.#cluster;
    lane.resting = true;
    await sleep(RETRY_BACKOFF.jittered(++lane.failures), signal);
    if (signal.aborted) return;
    const oldest = performance.now() - settings.requestTimeout;
    this.#drop(lane, cause, ({ since }) => since < oldest);
    try {
      const topic = await this.#find(lane.topic, lane.entries);
      // The topic has been created anew, and smaller.
      if (lane.partition >= topic.leaders.length) for (const entry of lane.entries.splice(0)) this.#place(entry, topic);
    } catch (failure) {
      this.#fail(lane.entries.splice(0), failure);
    }
    lane.resting = false;
    this.#schedule();
  }

  #drop(lane: Lane, cause: unknown, doomed: (entry: Entry, index: number) => boolean): void {
    this.#fail(lane.entries.filter(doomed), cause);
    lane.entries = lane.entries.filter((entry, index) => !doomed(entry, index));
  }

  #fail(entries: readonly Entry[], cause: unknown): void {
    // The core sends these again on its next connection.
    if (this.#cluster.halted.aborted) return;
    for (const { packet, reject } of entries) {
      const what = `the message for ${quote(packet.channel)}`;
      const text = `Kafka did not confirm ${what}: ${reasonOf(cause)}. Check that its brokers are running.`;
      reject(isTransient(cause) ? new MessagingError('TIMEOUT', text, { cause }) : refusal(what, cause));
    }
  }
}

/** Messages without a key go round the partitions of their topic. */
const turns = new WeakMap<Topic, number>();

function choosePartition({ packet, to, record }: Entry, topic: Topic): number {
  const { leaders } = topic;
  // Without a key, the replies to one request still keep their order, and so does a channel that shares its topic.
  const key =
    record.key ??
    (packet.kind === 'reply' && packet.correlationId ? asBuffer(packet.correlationId) : undefined) ??
    (packet.kind === 'event' && to.channel !== undefined ? Buffer.from(to.channel) : undefined);
  if (key) return partitionFor(key, leaders.length);
  let turn = turns.get(topic) ?? Math.floor(Math.random() * leaders.length);
  for (let tried = 0; tried < leaders.length; tried++) {
    turn = (turn + 1) % leaders.length;
    if (leaders[turn] !== -1) break;
  }
  turns.set(topic, turn);
  return turn;
}

function takeBatches(lanes: readonly Lane[]): (Partition & { lane: Lane; count: number; batch: Buffer })[] {
  const batches = [];
  let total = 0;
  for (const lane of lanes) {
    let count = 0;
    let bytes = 0;
    for (const { size } of lane.entries) {
      if (count > 0 && (count >= lane.maxRecords || bytes + size > MAX_BATCH_BYTES)) break;
      count++;
      bytes += size;
    }
    if (total > 0 && total + bytes > MAX_REQUEST_BYTES) break;
    total += bytes;
    const { topic, partition } = lane;
    batches.push({ topic, partition, lane, count, batch: encodeBatch(lane.entries.slice(0, count)) });
  }
  return batches;
}
