/** A record as Kafka holds it: `message.native`. */
export interface KafkaRecord {
  readonly topic: string;
  readonly partition: number;
  readonly offset: number;
  /** Milliseconds since 1970. */
  readonly timestamp: number;
  readonly key: Uint8Array | null;
  /** `null` for a tombstone. */
  readonly value: Uint8Array | null;
  /** In their order, repeated names included. */
  readonly headers: readonly (readonly [name: string, value: Uint8Array | null])[];
}
