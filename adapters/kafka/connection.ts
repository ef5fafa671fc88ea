import type {
  Capabilities,
  ConnectContext,
  Connection,
  Consumer,
  ConsumerSpec,
  OutgoingPacket,
  Receiver,
} from '../../src/core/adapter/index.js';
import { isInternal, MessagingError, quote } from '../../src/core/adapter/index.js';
import { Cluster } from './client/cluster.js';
import type { Topic } from './client/metadata-cache.js';
import { ControlTopicMux } from './consumer/control-topic-mux.js';
import { GrouplessConsumer } from './consumer/groupless-consumer.js';
import { destinationOf, replyDestination } from './destination.js';
import { toMessagingError } from './errors.js';
import { Groups } from './group/groups.js';
import { topicOf } from './names.js';
import type { Settings } from './options.js';
import { partitionFor } from './producer/partitioner.js';
import { Producer } from './producer/producer.js';
import { toRecord } from './to-record.js';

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
  deliveryCounts: true,
};

/** One connection to a cluster. It opens as many sockets as it needs. */
export class KafkaConnection implements Connection {
  readonly capabilities = CAPABILITIES;
  readonly sendWindow = 4096;
  readonly #cluster: Cluster;
  readonly #producer: Producer;
  readonly #groups: Groups;
  readonly #controlTopic: ControlTopicMux;
  /** The partition of the shared reply topic that each inbox reads. */
  readonly #replyPartitions = new Map<string, number>();

  static async open(settings: Settings, context: ConnectContext): Promise<Connection> {
    return new KafkaConnection(await Cluster.open(settings, context));
  }

  private constructor(cluster: Cluster) {
    this.#cluster = cluster;
    this.#producer = new Producer(cluster);
    this.#groups = new Groups(cluster);
    this.#controlTopic = new ControlTopicMux(cluster);
  }

  send(packet: OutgoingPacket): Promise<void> {
    try {
      const { kind, channel, replyTo } = packet;
      const { topicLevels } = this.#cluster.settings;
      const to = kind === 'reply' ? replyDestination(channel) : destinationOf(channel, topicLevels);
      const replyAddress =
        replyTo === undefined
          ? undefined
          : { ...destinationOf(replyTo, topicLevels), partition: this.#replyPartitions.get(replyTo) };
      return this.#producer.send(packet, to, toRecord(packet, to, replyAddress, this.#reportLeftOut));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  async consume(spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    try {
      if (spec.role === 'inbox') return await this.#openInbox(spec, receiver);
      if (spec.role === 'control') {
        await this.#requireTopic(spec.pattern);
        return await this.#controlTopic.consume(spec, receiver);
      }
      if (spec.group !== undefined) return await this.#groups.consume(spec.group, spec, receiver);
      if (spec.countDeliveries) {
        const text = `Kafka counts deliveries in a group's offsets, so "maxDeliveries" on ${quote(spec.pattern)} needs a "group".`;
        throw new MessagingError('UNSUPPORTED', text);
      }
      return await new GrouplessConsumer(this.#cluster, spec, receiver).open();
    } catch (cause) {
      throw toMessagingError(`the subscription to ${quote(spec.pattern)}`, cause);
    }
  }

  async declare(pattern: string, group: string): Promise<void> {
    await this.#groups.declare(pattern, group).catch((cause) => {
      throw toMessagingError(`the group ${quote(group)} for ${quote(pattern)}`, cause);
    });
  }

  /** If the connection was lost, its members do not leave their groups, so they can rejoin under the same ids. */
  async close(): Promise<void> {
    this.#cluster.halt();
    await this.#groups.leaveAll();
    this.#cluster.close();
  }

  readonly #reportLeftOut = ({ channel }: OutgoingPacket, headers: readonly string[]): void => {
    const what = `A copy for ${quote(channel)} goes without the header ${headers.map((name) => quote(name)).join(' and ')}`;
    const text = `${what}, which has another meaning on Kafka. Have its publisher use another name.`;
    this.#cluster.context.warn?.(text, { key: 'kafka reserved header', altered: 1 });
  };

  async #openInbox(spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    const { pattern } = spec;
    const topic = await this.#requireTopic(pattern);
    const partition = isInternal(pattern) ? partitionFor(Buffer.from(pattern), topic.leaders.length) : undefined;
    if (partition !== undefined) this.#replyPartitions.set(pattern, partition);
    // Responders never create a reply topic. Reporting the inbox as lost makes the core reopen it, which does.
    const onDeleted = (): void => receiver.lost(new Error(`the topic ${quote(topic.name)} was deleted`));
    return new GrouplessConsumer(this.#cluster, spec, receiver, { partition, onDeleted }).open();
  }

  async #requireTopic(channel: string): Promise<Topic> {
    const name = topicOf(channel, this.#cluster.settings.topicLevels);
    const topic = await this.#cluster.metadata.ensure(name);
    if (topic) return topic;
    const text = `Request and reply needs the topic ${quote(name)}. Create it, or set "createTopics".`;
    throw new MessagingError('UNSUPPORTED', text);
  }
}
