/**
 * What members tell each other through the coordinator: Kafka's standard subscription and assignment, which its tools
 * read, with this library's part as JSON in their user data.
 */
import { randomUUID } from 'node:crypto';
import { type Scanner, scanner, writer } from '../client/client-internals.js';
import { byTopic, type Partition } from '../client/requests.js';

/** A pattern that some member serves. */
export interface Claim {
  readonly pattern: string;
  readonly from: 'latest' | 'earliest';
  /** The group has served it before, so nothing may be skipped for it. */
  readonly begun: boolean;
}

export interface Subscription {
  /** The topics that the member wants, with the number of partitions that it knows of. A foreign member gives none. */
  readonly topics: ReadonlyMap<string, number | undefined>;
  /** What it reads now, or has yet to hand over. */
  readonly owned: readonly Partition[];
  readonly exclusive: boolean;
  /** A foreign member has none. */
  readonly claim: Claim | undefined;
}

export interface Assignment {
  readonly partitions: readonly Partition[];
  /** Those of all members. Absent if a foreign leader assigned, which waits for no hand-over. */
  readonly claims: readonly Claim[] | undefined;
}

const VERSION = 0;

export function encodeSubscription({ topics, owned, exclusive, claim }: Subscription): Buffer {
  // The coordinator starts no rebalance for a member that joins again with the same bytes.
  const ours = { counts: [...topics.values()], owned: numbered(owned), exclusive, claim, nonce: randomUUID() };
  return writer()
    .writeInt16(VERSION)
    .writeArray([...topics.keys()])
    .writeBytes(Buffer.from(JSON.stringify({ patchbus: ours }))).buffer;
}

export function decodeSubscription(bytes: Buffer): Subscription {
  const scan = scanner(bytes);
  scan.readInt16();
  const names = scan.readArray(() => scan.readString());
  const ours = readOurs<{ counts: number[]; owned: Numbered; exclusive: boolean; claim: Claim }>(scan);
  return {
    topics: new Map(names.map((name, index) => [name, ours?.counts[index]])),
    owned: unnumbered(ours?.owned ?? []),
    exclusive: ours?.exclusive ?? false,
    claim: ours?.claim,
  };
}

export function encodeAssignment({ partitions, claims }: Assignment): Buffer {
  return writer()
    .writeInt16(VERSION)
    .writeArray(numbered(partitions).map((one) => writer().writeString(one.topic).writeArray(one.partitions)))
    .writeBytes(Buffer.from(JSON.stringify({ patchbus: { claims } }))).buffer;
}

export function decodeAssignment(bytes: Buffer | null): Assignment {
  if (!bytes?.length) return { partitions: [], claims: undefined };
  const scan = scanner(bytes);
  scan.readInt16();
  const topics = scan.readArray(() => ({
    topic: scan.readString(),
    partitions: scan.readArray(() => scan.readInt32()),
  }));
  return { partitions: unnumbered(topics), claims: readOurs<{ claims: Claim[] }>(scan)?.claims };
}

type Numbered = readonly { topic: string; partitions: readonly number[] }[];

function numbered(partitions: readonly Partition[]): Numbered {
  return byTopic(partitions).map(({ topic, partitions }) => ({
    topic,
    partitions: partitions.map((one) => one.partition),
  }));
}

function unnumbered(topics: Numbered): Partition[] {
  return topics.flatMap(({ topic, partitions }) => partitions.map((partition) => ({ topic, partition })));
}

function readOurs<T>(scan: Scanner): T | undefined {
  try {
    return JSON.parse(String(scan.readBytes())).patchbus;
  } catch {
    return undefined;
  }
}
