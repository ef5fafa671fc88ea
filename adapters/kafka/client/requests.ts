/** The requests that the adapter makes. kafkajs encodes them, except for the three at the end. */
import type { Address } from '../../shared/network.js';
import { type Codec, kafkaJsCodec, maxVersion, newDecoder, newEncoder, type Versions } from './client-internals.js';

export interface Partition {
  readonly topic: string;
  readonly partition: number;
}

type ByTopic<T> = readonly { readonly topic: string; readonly partitions: readonly T[] }[];
type Outcome = { readonly errorCode: number };
type PartitionOutcome = Outcome & { readonly partition: number };
type InGroup = { readonly groupId: string; readonly memberId: string };

export interface Metadata {
  readonly brokers: readonly (Address & { readonly nodeId: number })[];
  readonly controllerId: number;
  readonly topicMetadata: readonly {
    readonly topicErrorCode: number;
    readonly topic: string;
    /** Absent before Kafka 2.8. */
    readonly topicId?: string | undefined;
    readonly isInternal: boolean;
    readonly partitionMetadata: readonly { readonly partitionId: number; readonly leader: number }[];
  }[];
}

export interface FetchedPartition extends Partition, Outcome {
  readonly aborted: readonly { readonly producerId: bigint; readonly firstOffset: number }[];
  /** The end of the log, without open transactions. */
  readonly logEnd: number;
  /** Record batches, the last of which may be cut short. */
  readonly batches: Buffer;
}

export interface JoinResponse extends Outcome {
  readonly generationId: number;
  readonly leaderId: string;
  readonly memberId: string;
  readonly members: readonly { readonly memberId: string; readonly memberMetadata: Buffer }[];
}

/** Each request's arguments and response. */
export interface Requests {
  ApiVersions: [undefined, { apiVersions: readonly { apiKey: number; maxVersion: number }[] }];
  /** `null` asks for all topics. */
  Metadata: [{ topics: readonly string[] | null }, Metadata];
  CreateTopics: [
    {
      timeout: number;
      topics: readonly {
        topic: string;
        numPartitions: number | undefined;
        replicationFactor: number | undefined;
        configEntries: readonly { name: string; value: string }[];
      }[];
    },
    { topicErrors: readonly (Outcome & { topic: string; errorMessage: string | null })[] },
  ];
  Produce: [
    { timeout: number; topics: ByTopic<{ partition: number; batch: Buffer }> },
    { topics: readonly { topicName: string; partitions: readonly PartitionOutcome[] }[] },
  ];
  Fetch: [
    {
      maxWaitTime: number;
      minBytes: number;
      maxBytes: number;
      topics: ByTopic<{ partition: number; fetchOffset: number; maxBytes: number }>;
    },
    Outcome & { partitions: readonly FetchedPartition[] },
  ];
  ListOffsets: [
    { topics: ByTopic<{ partition: number; timestamp: number }> },
    { responses: ByTopic<PartitionOutcome & { offset: string }> },
  ];
  GroupCoordinator: [{ groupId: string }, Outcome & { coordinator: Address }];
  JoinGroup: [
    InGroup & {
      sessionTimeout: number;
      rebalanceTimeout: number;
      protocolType: 'consumer';
      groupProtocols: readonly { name: string; metadata: Buffer }[];
    },
    JoinResponse,
  ];
  SyncGroup: [
    InGroup & { generationId: number; groupAssignment: readonly { memberId: string; memberAssignment: Buffer }[] },
    Outcome & { memberAssignment: Buffer },
  ];
  Heartbeat: [InGroup & { groupGenerationId: number }, Outcome];
  LeaveGroup: [InGroup, Outcome];
  ListGroups: [undefined, Outcome & { groups: readonly { groupId: string }[] }];
  /** A member's metadata is empty during a rebalance. */
  DescribeGroups: [
    { groupIds: readonly string[] },
    { groups: readonly (Outcome & { members: readonly { memberMetadata: Buffer | null }[] })[] },
  ];
  DeleteGroups: [readonly string[], unknown];
  OffsetCommit: [
    InGroup & { groupGenerationId: number; topics: ByTopic<{ partition: number; offset: number; metadata: string }> },
    { responses: ByTopic<PartitionOutcome> },
  ];
  /** With no topics, it asks for all of the group's offsets. */
  OffsetFetch: [
    { groupId: string; topics: readonly [] },
    Outcome & { responses: ByTopic<PartitionOutcome & { offset: string; metadata: string | null }> },
  ];
}

export type Api = keyof Requests;
export type ArgumentsOf<A extends Api> = Requests[A][0];
export type ResponseOf<A extends Api> = Requests[A][1];

export const keyOf = ({ topic, partition }: Partition): string => `${topic}:${partition}`;

/** `Map.groupBy`, which Node 20 lacks. */
export function groupBy<T, Key>(items: Iterable<T>, keyFor: (item: T) => Key): Map<Key, T[]> {
  const groups = new Map<Key, T[]>();
  for (const item of items) {
    const key = keyFor(item);
    if (!groups.get(key)?.push(item)) groups.set(key, [item]);
  }
  return groups;
}

/** Nests partitions under their topics, which is how requests list them. */
export function byTopic<T extends Partition>(all: Iterable<T>): ByTopic<T> {
  return [...groupBy(all, (one) => one.topic)].map(([topic, partitions]) => ({ topic, partitions }));
}

/** The reverse of {@link byTopic}, for responses. */
export function flatten<T>(topics: ByTopic<T>): (T & { topic: string })[] {
  return topics.flatMap(({ topic, partitions }) => partitions.map((one) => ({ ...one, topic })));
}

export function codecFor<A extends Api>(versions: Versions, api: A, args: ArgumentsOf<A>): Codec {
  if (api === 'Produce') return produce(versions, args as ArgumentsOf<'Produce'>);
  if (api === 'Fetch') return fetch(versions, args as ArgumentsOf<'Fetch'>);
  if (api === 'Metadata') return metadata(versions, args as ArgumentsOf<'Metadata'>);
  return kafkaJsCodec(versions, api, args);
}

const ACKS_ALL = -1;
const NO_TOPIC_ID = Buffer.alloc(16);
const EMPTY = Buffer.alloc(0);

/** Takes batches that are already encoded, so that the producer knows their size before it sends them. */
function produce(versions: Versions, { timeout, topics }: ArgumentsOf<'Produce'>): Codec {
  const { request, response } = kafkaJsCodec(versions, 'Produce', {});
  const encode = async () => {
    const out = newEncoder().writeString(null).writeInt16(ACKS_ALL).writeInt32(timeout).writeInt32(topics.length);
    for (const { topic, partitions } of topics) {
      out.writeString(topic).writeInt32(partitions.length);
      for (const { partition, batch } of partitions) out.writeInt32(partition).writeBytes(batch);
    }
    return out;
  };
  return { request: { ...request, encode }, response };
}

/** Leaves the batches undecoded: in kafkajs, one that it cannot read fails the whole response. */
function fetch(versions: Versions, args: ArgumentsOf<'Fetch'>): Codec {
  const { request } = kafkaJsCodec(versions, 'Fetch', args);
  const decode = async (bytes: Buffer) => {
    const input = newDecoder(bytes);
    const readPartition = (topic: string): FetchedPartition => {
      const [partition, errorCode] = [input.readInt32(), input.readInt16()];
      const [_highWatermark, lastStable, _logStart] = [input.readInt64(), input.readInt64(), input.readInt64()];
      const aborted = input.readArray(() => ({
        producerId: input.readInt64(),
        firstOffset: Number(input.readInt64()),
      }));
      // The preferred replica.
      if (request.apiVersion >= 11) input.forward(4);
      return { topic, partition, errorCode, aborted, logEnd: Number(lastStable), batches: input.readBytes() ?? EMPTY };
    };
    const [clientSideThrottleTime, errorCode, _session] = [input.readInt32(), input.readInt16(), input.readInt32()];
    const topics = input.readArray(() => {
      const topic = input.readString();
      return input.readArray(() => readPartition(topic));
    });
    return { clientSideThrottleTime, errorCode, partitions: topics.flat() };
  };
  return { request, response: { decode } };
}

/** kafkajs stops at version 6. Only version 10's topic ids tell a topic from a deleted one of the same name. */
function metadata(versions: Versions, { topics }: ArgumentsOf<'Metadata'>): Codec {
  const { request, response } = kafkaJsCodec(versions, 'Metadata', {});
  if (maxVersion(versions, 'Metadata') < 10) {
    const encode = async () =>
      (topics ? newEncoder().writeArray(topics) : newEncoder().writeInt32(-1)).writeBoolean(false);
    return { request: { ...request, encode }, response };
  }
  // From version 9 on, the header and each structure end in a count of tagged fields.
  const encode = async () => {
    const out = newEncoder().writeUVarInt(0);
    out.writeUVarInt(topics ? topics.length + 1 : 0);
    for (const topic of topics ?? []) out.writeBuffer(NO_TOPIC_ID).writeUVarIntString(topic).writeUVarInt(0);
    // No topics are to be created, and no access rights listed.
    return out.writeBoolean(false).writeBoolean(false).writeBoolean(false).writeUVarInt(0);
  };
  return { request: { ...request, apiVersion: 10, encode }, response: { decode: decodeMetadata } };
}

async function decodeMetadata(bytes: Buffer): Promise<Metadata> {
  const input = newDecoder(bytes);
  const skipTags = (): void => {
    for (let left = input.readUVarInt(); left > 0; left--) {
      input.readUVarInt();
      input.forward(input.readUVarInt());
    }
  };
  const structures = <T>(read: () => T): T[] =>
    input.readUVarIntArray(() => {
      const value = read();
      skipTags();
      return value;
    });
  const readPartition = () => {
    const [_error, partitionId, leader] = [input.readInt16(), input.readInt32(), input.readInt32()];
    // The leader's epoch.
    input.forward(4);
    // Its replicas, those in sync and those offline.
    for (let list = 0; list < 3; list++) input.readUVarIntArray(() => input.readInt32());
    return { partitionId, leader };
  };

  skipTags();
  // The throttle time.
  input.forward(4);
  const brokers = structures(() => ({
    nodeId: input.readInt32(),
    host: input.readUVarIntString(),
    port: input.readInt32(),
    rack: input.readUVarIntString(),
  }));
  const [_clusterId, controllerId] = [input.readUVarIntString(), input.readInt32()];
  const topicMetadata = structures(() => ({
    topicErrorCode: input.readInt16(),
    topic: input.readUVarIntString(),
    topicId: input.readBytes(16)?.toString('base64url'),
    isInternal: input.readBoolean(),
    partitionMetadata: structures(readPartition),
    accessRights: input.readInt32(),
  }));
  return { brokers, controllerId, topicMetadata };
}
