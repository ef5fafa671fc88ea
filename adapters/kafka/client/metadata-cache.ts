import { Matcher, matches, sleep } from '../../../src/core/adapter/index.js';
import { BrokerError, Code, check } from '../errors.js';
import { channelOf, isHiddenFrom, isLibraryTopic, soleTopicOf } from '../names.js';
import type { Cluster } from './cluster.js';
import { Coalescer } from './request-batcher.js';
import type { Address, Metadata, Partition } from './requests.js';

export interface Topic {
  readonly name: string;
  /** Differs between a topic and a deleted one of the same name. Old brokers give none. */
  readonly id: string | undefined;
  /** Each partition's leader; -1 while it has none. */
  readonly leaders: readonly number[];
}

interface Watcher {
  readonly topicPattern: string;
  changed(name: string, topic: Topic | undefined): void;
}

/** Retention removes only whole segments, so they must roll as often. */
const SHORT_LIVED = Object.entries({
  'retention.ms': '600000',
  'segment.ms': '600000',
  'cleanup.policy': 'delete',
}).map(([name, value]) => ({ name, value }));

export const partitionsOf = ({ name, leaders }: Topic): Partition[] =>
  leaders.map((_, partition) => ({ topic: name, partition }));

/** What is known of the cluster's topics. It keeps those in use up to date, and creates the missing. */
export class Catalog {
  readonly #cluster: Cluster;
  readonly #topics = new Map<string, Topic>();
  readonly #watchers = new Set<Watcher>();
  readonly #matcher = new Matcher<Watcher>();
  readonly #inUse = new Set<string>();
  readonly #lookups = new Coalescer(1000, (names) => this.#load(names));
  readonly #surveys = new Coalescer(1, () => this.#load(null));
  readonly #creations = new Coalescer(100, (names) => this.#create(names));
  #brokers = new Map<number, Address>();
  #controller = -1;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
    void this.#poll();
  }

  get(name: string): Topic | undefined {
    return this.#topics.get(name);
  }

  /** As `get`, and has the topic looked up again at the next poll. */
  use(name: string): Topic | undefined {
    this.#inUse.add(name);
    return this.#topics.get(name);
  }

  /** The same object for as long as the broker keeps its address. */
  leaderOf({ topic, partition }: Partition): Address | undefined {
    return this.#brokers.get(this.#topics.get(topic)?.leaders[partition] ?? -1);
  }

  /** Asks the cluster now. Throws if it may not say. */
  async lookUp(name: string): Promise<Topic | undefined> {
    const errorCode = (await this.#lookups.ask(name)).get(name) ?? Code.none;
    if (errorCode !== Code.unknownTopic) check(errorCode);
    return this.#topics.get(name);
  }

  /** Asks the cluster now, and leaves failures to whatever uses the topics next. */
  async refresh(names: Iterable<string>): Promise<void> {
    await Promise.allSettled([...names].map((name) => this.#lookups.ask(name)));
  }

  /** Asks the cluster now which topics a topic pattern matches. */
  async matching(topicPattern: string): Promise<Topic[]> {
    const sole = soleTopicOf(topicPattern);
    await (sole === undefined ? this.#surveys.ask() : this.#lookups.ask(sole));
    return this.known(topicPattern);
  }

  known(topicPattern: string): Topic[] {
    const sole = soleTopicOf(topicPattern);
    if (sole !== undefined) return [this.#topics.get(sole) ?? []].flat();
    const topics = [...this.#topics.values()];
    return topics.filter(({ name }) => matches(topicPattern, channelOf(name)) && !isHiddenFrom(topicPattern, name));
  }

  /** Looks a topic up, and creates it if it is missing and `createTopics` allows. */
  ensure(name: string): Promise<Topic | undefined> {
    let created = false;
    return this.#cluster.persist(async () => {
      const found = await this.lookUp(name);
      if (found || !this.#cluster.settings.createTopics) return found;
      if (!created) {
        const outcome = (await this.#creations.ask(name)).get(name);
        if (outcome && outcome.errorCode !== Code.topicExists) throw outcome;
        created = true;
      }
      // The controller has it, but our broker may not have heard yet.
      return (await this.lookUp(name)) ?? Promise.reject(new BrokerError(Code.unknownTopic));
    });
  }

  /** Calls `changed` when a matching topic appears, goes, grows or changes a leader. Returns the remover. */
  watch(topicPattern: string, changed: Watcher['changed']): () => void {
    const watcher = { topicPattern, changed };
    this.#watchers.add(watcher);
    this.#matcher.add(topicPattern, watcher);
    return () => {
      this.#watchers.delete(watcher);
      this.#matcher.delete(topicPattern, watcher);
    };
  }

  /** It asks even when there is nothing to ask about: that is how an idle bus finds a stalled connection. */
  async #poll(): Promise<void> {
    const { signal, settings } = this.#cluster;
    for (;;) {
      await sleep(settings.metadataInterval, signal);
      if (signal.aborted) return;
      const names = [...this.#inUse, ...[...this.#watchers].map(({ topicPattern }) => soleTopicOf(topicPattern))];
      this.#inUse.clear();
      await Promise.allSettled(
        names.includes(undefined)
          ? [this.#surveys.ask()]
          : [undefined, ...names].map((name) => this.#lookups.ask(name)),
      );
    }
  }

  /** Returns each topic's error code. */
  async #load(names: string[] | null): Promise<Map<string, number>> {
    const metadata = await this.#cluster.guide.call('Metadata', { topics: names });
    this.#noteBrokers(metadata);
    const codes = new Map<string, number>();
    for (const { topic: name, topicId: id, topicErrorCode, isInternal, partitionMetadata } of metadata.topicMetadata) {
      codes.set(name, topicErrorCode);
      if (topicErrorCode === Code.unknownTopic) this.#note(name, undefined);
      if (topicErrorCode !== Code.none || isInternal || partitionMetadata.length === 0) continue;
      const leaders = partitionMetadata.toSorted((a, b) => a.partitionId - b.partitionId).map(({ leader }) => leader);
      this.#note(name, { name, id, leaders });
    }
    if (!names) for (const name of this.#topics.keys()) if (!codes.has(name)) this.#note(name, undefined);
    return codes;
  }

  #noteBrokers({ brokers, controllerId }: Metadata): void {
    const before = this.#brokers;
    this.#controller = controllerId;
    this.#brokers = new Map();
    for (const { nodeId, host, port } of brokers) {
      const known = before.get(nodeId);
      this.#brokers.set(nodeId, known?.host === host && known.port === port ? known : { host, port });
    }
  }

  #note(name: string, topic: Topic | undefined): void {
    const known = this.#topics.get(name);
    if (known?.id === topic?.id && known?.leaders.join() === topic?.leaders.join()) return;
    if (topic) this.#topics.set(name, topic);
    else this.#topics.delete(name);
    for (const watcher of this.#matcher.match(channelOf(name))) {
      if (!isHiddenFrom(watcher.topicPattern, name)) watcher.changed(name, topic);
    }
  }

  /** Returns the refusals. */
  async #create(names: string[]): Promise<Map<string, BrokerError>> {
    const { partitions, replicas, requestTimeout } = this.#cluster.settings;
    const controller = this.#brokers.get(this.#controller);
    if (!controller) throw new BrokerError(Code.brokerNotAvailable);
    const topics = names.map((topic) => ({
      topic,
      numPartitions: isLibraryTopic(topic) ? 1 : partitions,
      replicationFactor: replicas,
      configEntries: isLibraryTopic(topic) ? SHORT_LIVED : [],
    }));
    const socket = await this.#cluster.socket(controller, 'create');
    const { topicErrors } = await socket.call('CreateTopics', { topics, timeout: requestTimeout }, requestTimeout);
    const refused = topicErrors.filter(({ errorCode }) => errorCode !== Code.none);
    return new Map(refused.map((one) => [one.topic, new BrokerError(one.errorCode, one.errorMessage)]));
  }
}
