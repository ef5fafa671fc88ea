/** A message's properties and headers as the bytes that travel, which amqplib's decoded form does not preserve. */
import { LONG_STRING } from './frames.js';

/** Each property in wire order, with its size. A negative size is that of the length in front of it. */
const SIZES = {
  contentType: -1,
  contentEncoding: -1,
  headers: -4,
  deliveryMode: 1,
  priority: 1,
  correlationId: -1,
  replyTo: -1,
  expiration: -1,
  messageId: -1,
  timestamp: 8,
  type: -1,
  userId: -1,
  appId: -1,
  clusterId: -1,
} as const;

export type PropertyName = keyof typeof SIZES;
/** The bytes of each property that is present, without their length. */
export type Properties = { [Name in PropertyName]?: Buffer | undefined };

const LAYOUT = Object.entries(SIZES) as [PropertyName, number][];
const FIRST_FLAG = 0x8000;

/** The sizes of the field types that have no length in front. */
const FIXED_SIZES: Record<string, number> = {
  V: 0,
  t: 1,
  b: 1,
  B: 1,
  s: 2,
  u: 2,
  I: 4,
  i: 4,
  f: 4,
  D: 5,
  l: 8,
  L: 8,
  d: 8,
  T: 8,
};

/** A value in a table or an array. */
export interface FieldValue {
  /** The letter that AMQP gives the type. */
  readonly type: string;
  /** Without their length. */
  readonly bytes: Buffer;
}

export interface Field extends FieldValue {
  readonly name: Buffer;
}

export const STRING_TYPE = String.fromCharCode(LONG_STRING);
export const BYTES_TYPE = 'x';

const sizeOfType = (type: string): number => FIXED_SIZES[type] ?? -4;

/** Reads bytes that amqplib has decoded already, and that are therefore well formed. */
class Cursor {
  readonly #bytes: Buffer;
  #at = 0;

  constructor(bytes: Buffer) {
    this.#bytes = bytes;
  }

  get done(): boolean {
    return this.#at >= this.#bytes.length;
  }

  take(size: number): Buffer {
    const start = size < 0 ? this.#at - size : this.#at;
    this.#at = start + (size < 0 ? this.#bytes.readUIntBE(this.#at, -size) : size);
    return this.#bytes.subarray(start, this.#at);
  }

  value(): FieldValue {
    const type = String.fromCharCode(this.#bytes.readUInt8(this.#at++));
    return { type, bytes: this.take(sizeOfType(type)) };
  }
}

function withLength(bytes: Buffer, size: number): Buffer[] {
  if (size >= 0) return [bytes];
  const length = Buffer.allocUnsafe(-size);
  length.writeUIntBE(bytes.length, 0, -size);
  return [length, bytes];
}

/** @param bytes The part of a content header frame that starts with the property flags. */
export function decodeProperties(bytes: Buffer): Properties {
  const cursor = new Cursor(bytes);
  const flags = cursor.take(2).readUInt16BE();
  const properties: Properties = {};
  LAYOUT.forEach(([name, size], index) => {
    if (flags & (FIRST_FLAG >> index)) properties[name] = cursor.take(size);
  });
  return properties;
}

export function encodeProperties(properties: Properties): Buffer {
  let flags = 0;
  const parts = LAYOUT.flatMap(([name, size], index) => {
    const bytes = properties[name];
    if (bytes) flags |= FIRST_FLAG >> index;
    return bytes ? withLength(bytes, size) : [];
  });
  return Buffer.concat([Buffer.of(flags >> 8, flags & 0xff), ...parts]);
}

export function decodeTable(bytes: Buffer | undefined): Field[] {
  const fields: Field[] = [];
  if (!bytes) return fields;
  for (const cursor = new Cursor(bytes); !cursor.done; ) fields.push({ name: cursor.take(-1), ...cursor.value() });
  return fields;
}

export function decodeArray(bytes: Buffer): FieldValue[] {
  const values: FieldValue[] = [];
  for (const cursor = new Cursor(bytes); !cursor.done; ) values.push(cursor.value());
  return values;
}

export function encodeTable(fields: readonly Field[]): Buffer {
  return Buffer.concat(
    fields.flatMap(({ name, type, bytes }) => [
      ...withLength(name, -1),
      Buffer.from(type),
      ...withLength(bytes, sizeOfType(type)),
    ]),
  );
}

/** How many bytes a field takes in a table. */
export function sizeOfField({ name, type, bytes }: Field): number {
  return 2 + name.length + Math.max(0, -sizeOfType(type)) + bytes.length;
}
