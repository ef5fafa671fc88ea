/**
 * What members send each other through the coordinator: Kafka's standard subscription and assignment, which its tools
 * can read. This library's additions are JSON in their user data.
 */
import { randomUUID } from 'node:crypto';
import { type Decoder, type Encoder, newDecoder, newEncoder } from '../client/client-internals.js';
import { byTopic, type Partition } from '../client/requests.js';

/** A pattern that some member serves. */
export interface PatternInfo {
  readonly pattern: string;
  readonly from: 'latest' | 'earliest';
  /**
   * Whether the group has served this pattern before. If so, `from` no longer applies and no message may be skipped.
   */
  readonly begun: boolean;
}

export interface Subscription {
  /**
   * The subscribed topics, each with the partition count that the member knows. A third-party client gives no count.
   */
  readonly topics: ReadonlyMap<string, number | undefined>;
  /** The partitions that the member reads now, or has yet to hand over. */
  readonly owned: readonly Partition[];
  readonly exclusive: boolean;
  /** `undefined` for a third-party client. */
  readonly patternInfo: PatternInfo | undefined;
}

export interface Assignment {
  readonly partitions: readonly Partition[];
  /** The patterns of all members. `undefined` if the leader is a third-party client, which waits for no hand-over. */
  readonly groupPatterns: readonly PatternInfo[] | undefined;
}

const VERSION = 0;

type TopicPartitions = readonly { topic: string; partitions: readonly number[] }[];

/** Members of other versions read these two, and `PatternInfo`, by key: no key may be renamed. */
type SubscriptionData = { counts: number[]; owned: TopicPartitions; exclusive: boolean; claim: PatternInfo };
type AssignmentData = { claims: PatternInfo[] };

export function encodeSubscription({ topics, owned, exclusive, patternInfo }: Subscription): Buffer {
  const data = { counts: [...topics.values()], owned: toTopicPartitions(owned), exclusive, claim: patternInfo };
  // The nonce forces a rebalance: the coordinator starts none for a member that joins again with the same bytes.
  return encode([...topics.keys()], { ...data, nonce: randomUUID() });
}

export function decodeSubscription(bytes: Buffer): Subscription {
  const [names, data] = decode<string, SubscriptionData>(bytes, (input) => input.readString());
  return {
    topics: new Map(names.map((name, index) => [name, data?.counts[index]])),
    owned: fromTopicPartitions(data?.owned ?? []),
    exclusive: data?.exclusive ?? false,
    patternInfo: data?.claim,
  };
}

export function encodeAssignment({ partitions, groupPatterns }: Assignment): Buffer {
  const topics = toTopicPartitions(partitions);
  const items = topics.map((one) => newEncoder().writeString(one.topic).writeArray(one.partitions));
  return encode(items, { claims: groupPatterns });
}

export function decodeAssignment(bytes: Buffer | null): Assignment {
  if (!bytes?.length) return { partitions: [], groupPatterns: undefined };
  const [topics, data] = decode<TopicPartitions[number], AssignmentData>(bytes, (input) => ({
    topic: input.readString(),
    partitions: input.readArray(() => input.readInt32()),
  }));
  return { partitions: fromTopicPartitions(topics), groupPatterns: data?.claims };
}

/** A subscription and an assignment have the same layout: a version, an array, and the user data. */
function encode(items: readonly (string | Encoder)[], data: object): Buffer {
  const userData = Buffer.from(JSON.stringify({ patchbus: data }));
  return newEncoder().writeInt16(VERSION).writeArray(items).writeBytes(userData).buffer;
}

/** The data is `undefined` if a third-party client wrote the bytes. */
function decode<Item, Data>(bytes: Buffer, readItem: (input: Decoder) => Item): [Item[], Data | undefined] {
  const input = newDecoder(bytes);
  input.readInt16();
  const items = input.readArray(() => readItem(input));
  try {
    return [items, JSON.parse(String(input.readBytes())).patchbus];
  } catch {
    return [items, undefined];
  }
}

function toTopicPartitions(all: readonly Partition[]): TopicPartitions {
  return byTopic(all).map(({ topic, partitions }) => ({ topic, partitions: partitions.map((one) => one.partition) }));
}

function fromTopicPartitions(topics: TopicPartitions): Partition[] {
  return topics.flatMap(({ topic, partitions }) => partitions.map((partition) => ({ topic, partition })));
}
