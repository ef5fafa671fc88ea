import {
  type Capabilities,
  type ConnectContext,
  type Connection,
  type Consumer,
  type ConsumerSpec,
  isInternal,
  MessagingError,
  type OutgoingPacket,
  quote,
  type Receiver,
} from '../../src/core/adapter/index.js';
import { Cluster } from './client/cluster.js';
import type { Topic } from './client/metadata-cache.js';
import { Switchboard } from './consumer/control-topic-mux.js';
import { Tail } from './consumer/groupless-consumer.js';
import { refusal } from './errors.js';
import { Groups } from './group/groups.js';
import { destinationOf, replyDestination, toRecord } from './message-mapping.js';
import { topicOf } from './names.js';
import type { Settings } from './options.js';
import { partitionFor } from './producer/partitioner.js';
import { Producer } from './producer/producer.js';

const CAPABILITIES: Capabilities = {
  headers: true,
  confirms: true,
  groups: true,
  durableGroups: true,
  failover: true,
  exclusive: true,
  replay: true,
  retain: false,
  ttl: false,
  requests: true,
  noResponder: false,
  dotSeparator: true,
};

/** One connection to a cluster, which is as many sockets as its work needs. */
export class KafkaConnection implements Connection {
  readonly capabilities = CAPABILITIES;
  readonly sendWindow = 4096;
  readonly #cluster: Cluster;
  readonly #producer: Producer;
  readonly #groups: Groups;
  readonly #switchboard: Switchboard;
  /** The partition of the shared reply topic that each inbox reads. */
  readonly #replyPartitions = new Map<string, number>();

  static async open(settings: Settings, context: ConnectContext): Promise<Connection> {
    return new KafkaConnection(await Cluster.open(settings, context));
  }

  private constructor(cluster: Cluster) {
    this.#cluster = cluster;
    this.#producer = new Producer(cluster);
    this.#groups = new Groups(cluster);
    this.#switchboard = new Switchboard(cluster);
  }

  send(packet: OutgoingPacket): Promise<void> {
    try {
      const { kind, channel, replyTo } = packet;
      const { topicLevels } = this.#cluster.settings;
      const to = kind === 'reply' ? replyDestination(channel) : destinationOf(channel, topicLevels);
      const back =
        replyTo === undefined
          ? undefined
          : { ...destinationOf(replyTo, topicLevels), partition: this.#replyPartitions.get(replyTo) };
      return this.#producer.send(packet, to, toRecord(packet, to, back));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  async consume(spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    try {
      if (spec.role === 'inbox') return await this.#openInbox(spec, receiver);
      if (spec.role === 'control') {
        await this.#require(spec.pattern);
        return await this.#switchboard.consume(spec, receiver);
      }
      if (spec.group !== undefined) return await this.#groups.consume(spec.group, spec, receiver);
      return await new Tail(this.#cluster, spec, receiver).open();
    } catch (cause) {
      throw refusal(`the subscription to ${quote(spec.pattern)}`, cause);
    }
  }

  async declare(pattern: string, group: string): Promise<void> {
    await this.#groups.declare(pattern, group).catch((cause) => {
      throw refusal(`the group ${quote(group)} for ${quote(pattern)}`, cause);
    });
  }

  /** After a loss of our own the members stay in their groups, to come back under the same ids. */
  async close(): Promise<void> {
    this.#cluster.halt();
    await this.#groups.leaveAll();
    this.#cluster.close();
  }

  async #openInbox(spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    const { pattern } = spec;
    const topic = await this.#require(pattern);
    const partition = isInternal(pattern) ? partitionFor(Buffer.from(pattern), topic.leaders.length) : undefined;
    if (partition !== undefined) this.#replyPartitions.set(pattern, partition);
    // Responders do not create it again, so we must.
    const gone = (): void => receiver.lost(new Error(`the topic ${quote(topic.name)} was deleted`));
    return new Tail(this.#cluster, spec, receiver, { partition, gone }).open();
  }

  async #require(channel: string): Promise<Topic> {
    const name = topicOf(channel, this.#cluster.settings.topicLevels);
    const topic = await this.#cluster.metadata.ensure(name);
    if (topic) return topic;
    const text = `Request and reply needs the topic ${quote(name)}. Create it, or set "createTopics".`;
    throw new MessagingError('UNSUPPORTED', text);
  }
}
