import { Matcher, matches, sleep } from '../../../src/core/adapter/index.js';
import type { Address } from '../../shared/network.js';
import { BrokerError, Code, checkCode } from '../errors.js';
import { channelOf, isHiddenFrom, isLibraryTopic, literalTopicOf } from '../names.js';
import type { Settings } from '../options.js';
import { RequestBatcher } from './request-batcher.js';
import type { Metadata, Partition } from './requests.js';
import type { Socket } from './socket.js';

export interface Topic {
  readonly name: string;
  /** Differs between a topic and a deleted one of the same name. Old brokers give none. */
  readonly id: string | undefined;
  /** Each partition's leader; -1 while it has none. */
  readonly leaders: readonly number[];
}

/** What the cache uses of the `Cluster` that owns it. */
interface ClusterAccess {
  readonly settings: Settings;
  readonly signal: AbortSignal;
  readonly metadataSocket: Socket;
  socket(address: Address, purpose: 'create'): Promise<Socket>;
  retry<T>(attempt: () => Promise<T>): Promise<T>;
}

interface Watcher {
  readonly topicPattern: string;
  changed(name: string, topic: Topic | undefined): void;
}

/** The configuration of the library's topics. Retention deletes only whole segments, so they must roll as often. */
const SHORT_RETENTION = Object.entries({
  'retention.ms': '600000',
  'segment.ms': '600000',
  'cleanup.policy': 'delete',
}).map(([name, value]) => ({ name, value }));

export const partitionsOf = ({ name, leaders }: Topic): Partition[] =>
  leaders.map((_, partition) => ({ topic: name, partition }));

/** Caches the cluster's brokers and topics, polls for changes to the topics in use, and creates missing ones. */
export class MetadataCache {
  readonly #cluster: ClusterAccess;
  readonly #topics = new Map<string, Topic>();
  readonly #watchers = new Set<Watcher>();
  readonly #matcher = new Matcher<Watcher>();
  readonly #inUse = new Set<string>();
  readonly #lookups = new RequestBatcher(1000, (names) => this.#load(names));
  readonly #fullLookups = new RequestBatcher(1, () => this.#load(null));
  readonly #creations = new RequestBatcher(100, (names) => this.#create(names));
  #brokers = new Map<number, Address>();
  #controller = -1;

  constructor(cluster: ClusterAccess) {
    this.#cluster = cluster;
    void this.#poll();
  }

  get brokers(): Address[] {
    return [...this.#brokers.values()];
  }

  get(name: string): Topic | undefined {
    return this.#topics.get(name);
  }

  /** Like `get`, but also marks the topic to be refreshed by the next poll. */
  use(name: string): Topic | undefined {
    this.#inUse.add(name);
    return this.#topics.get(name);
  }

  /** Returns the same object for as long as the broker keeps its address, so it can be the key of a map. */
  leaderOf({ topic, partition }: Partition): Address | undefined {
    return this.#brokers.get(this.#topics.get(topic)?.leaders[partition] ?? -1);
  }

  /** Requests the topic's metadata now. Returns `undefined` if it does not exist, and throws on any other error. */
  async lookUp(name: string): Promise<Topic | undefined> {
    const errorCode = (await this.#lookups.request(name)).get(name) ?? Code.none;
    if (errorCode !== Code.unknownTopic) checkCode(errorCode);
    return this.#topics.get(name);
  }

  /** Requests the topics' metadata now. Errors are ignored: the next request that uses a topic meets them again. */
  async refresh(names: Iterable<string>): Promise<void> {
    await Promise.allSettled([...names].map((name) => this.#lookups.request(name)));
  }

  /** Requests metadata now, and returns the topics that a topic pattern matches. */
  async matching(topicPattern: string): Promise<Topic[]> {
    const literal = literalTopicOf(topicPattern);
    await (literal === undefined ? this.#fullLookups.request() : this.#lookups.request(literal));
    return this.cachedMatching(topicPattern);
  }

  cachedMatching(topicPattern: string): Topic[] {
    const literal = literalTopicOf(topicPattern);
    if (literal !== undefined) return [this.#topics.get(literal) ?? []].flat();
    const topics = [...this.#topics.values()];
    return topics.filter(({ name }) => matches(topicPattern, channelOf(name)) && !isHiddenFrom(topicPattern, name));
  }

  /** Looks a topic up, and creates it if it is missing and `createTopics` allows. */
  ensure(name: string): Promise<Topic | undefined> {
    let created = false;
    return this.#cluster.retry(async () => {
      const found = await this.lookUp(name);
      if (found || !this.#cluster.settings.createTopics) return found;
      if (!created) {
        const outcome = (await this.#creations.request(name)).get(name);
        if (outcome && outcome.errorCode !== Code.topicExists) throw outcome;
        created = true;
      }
      // The controller has created it, but the broker that we ask may not know of it yet.
      return (await this.lookUp(name)) ?? Promise.reject(new BrokerError(Code.unknownTopic));
    });
  }

  /** Calls `changed` when a matching topic is created, deleted, grown or gets a new leader. Returns the remover. */
  watch(topicPattern: string, changed: Watcher['changed']): () => void {
    const watcher = { topicPattern, changed };
    this.#watchers.add(watcher);
    this.#matcher.add(topicPattern, watcher);
    return () => {
      this.#watchers.delete(watcher);
      this.#matcher.delete(topicPattern, watcher);
    };
  }

  /** Sends a request even when no topic is in use, because that is how an idle bus detects a stalled connection. */
  async #poll(): Promise<void> {
    const { signal, settings } = this.#cluster;
    for (;;) {
      await sleep(settings.metadataInterval, signal);
      if (signal.aborted) return;
      const names = [...this.#inUse, ...[...this.#watchers].map(({ topicPattern }) => literalTopicOf(topicPattern))];
      this.#inUse.clear();
      await Promise.allSettled(
        names.includes(undefined)
          ? [this.#fullLookups.request()]
          : [undefined, ...names].map((name) => this.#lookups.request(name)),
      );
    }
  }

  /** Updates the cache for these topics, or for all if `null`. Returns each topic's error code. */
  async #load(names: string[] | null): Promise<Map<string, number>> {
    const metadata = await this.#cluster.metadataSocket.call('Metadata', { topics: names });
    this.#updateBrokers(metadata);
    const codes = new Map<string, number>();
    for (const { topic: name, topicId: id, topicErrorCode, isInternal, partitionMetadata } of metadata.topicMetadata) {
      codes.set(name, topicErrorCode);
      if (topicErrorCode === Code.unknownTopic) this.#updateTopic(name, undefined);
      if (topicErrorCode !== Code.none || isInternal || partitionMetadata.length === 0) continue;
      const leaders = partitionMetadata.toSorted((a, b) => a.partitionId - b.partitionId).map(({ leader }) => leader);
      this.#updateTopic(name, { name, id, leaders });
    }
    if (!names) for (const name of this.#topics.keys()) if (!codes.has(name)) this.#updateTopic(name, undefined);
    return codes;
  }

  #updateBrokers({ brokers, controllerId }: Metadata): void {
    const before = this.#brokers;
    this.#controller = controllerId;
    this.#brokers = new Map();
    for (const { nodeId, host, port } of brokers) {
      const known = before.get(nodeId);
      this.#brokers.set(nodeId, known?.host === host && known.port === port ? known : { host, port });
    }
  }

  #updateTopic(name: string, topic: Topic | undefined): void {
    const known = this.#topics.get(name);
    if (known?.id === topic?.id && known?.leaders.join() === topic?.leaders.join()) return;
    if (topic) this.#topics.set(name, topic);
    else this.#topics.delete(name);
    for (const watcher of this.#matcher.match(channelOf(name))) {
      if (!isHiddenFrom(watcher.topicPattern, name)) watcher.changed(name, topic);
    }
  }

  /** Returns the error for each topic that was not created. */
  async #create(names: string[]): Promise<Map<string, BrokerError>> {
    const { partitions, replicas, requestTimeout } = this.#cluster.settings;
    const controller = this.#brokers.get(this.#controller);
    if (!controller) throw new BrokerError(Code.brokerNotAvailable);
    const topics = names.map((topic) => ({
      topic,
      numPartitions: isLibraryTopic(topic) ? 1 : partitions,
      replicationFactor: replicas,
      configEntries: isLibraryTopic(topic) ? SHORT_RETENTION : [],
    }));
    const socket = await this.#cluster.socket(controller, 'create');
    const { topicErrors } = await socket.call('CreateTopics', { topics, timeout: requestTimeout }, requestTimeout);
    const refused = topicErrors.filter(({ errorCode }) => errorCode !== Code.none);
    return new Map(refused.map((one) => [one.topic, new BrokerError(one.errorCode, one.errorMessage)]));
  }
}
