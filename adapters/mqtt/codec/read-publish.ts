/** Reads PUBLISH packets. A test checks that the result equals that of MQTT.js's parser. */
import type { IPublishPacket } from 'mqtt';
import { readName } from '../../shared/buffers.js';
import { Property } from './properties.js';
import { addUserProperty, type Properties } from './user-properties.js';

/** Reads one field after another, and throws rather than read beyond `end`. */
class FieldReader {
  readonly #bytes: Buffer;
  at: number;
  end: number;

  constructor(bytes: Buffer, at: number, end: number) {
    this.#bytes = bytes;
    this.at = at;
    this.end = end;
  }

  byte(): number {
    return this.#bytes[this.skip(1)] as number;
  }

  short(): number {
    return (this.byte() << 8) | this.byte();
  }

  varint(): number {
    let value = 0;
    for (let shift = 0; shift < 28; shift += 7) {
      const byte = this.byte();
      value |= (byte & 0x7f) << shift;
      if (byte < 0x80) return value;
    }
    throw malformed('a number is too long');
  }

  /** Reads a string that is likely to repeat, such as a topic, through a cache. */
  name(): string {
    return readName(this.#bytes, this.skip(this.short()), this.at);
  }

  text(): string {
    return this.#bytes.toString(undefined, this.skip(this.short()), this.at);
  }

  binary(length: number): Buffer {
    return this.#bytes.subarray(this.skip(length), this.at);
  }

  /** Returns where the skipped bytes start. */
  skip(count: number): number {
    const start = this.at;
    if (start + count > this.end) throw malformed('a field runs past its end');
    this.at += count;
    return start;
  }
}

/** Parses `at` to `end`, which follow a fixed header that starts with `first`. The payload is a view into `bytes`. */
export function readPublish(first: number, bytes: Buffer, at: number, end: number, v5: boolean): IPublishPacket {
  const qos = (first >> 1) & 3;
  if (qos === 3) throw malformed('there is no QoS 3');
  const fields = new FieldReader(bytes, at, end);
  return {
    cmd: 'publish',
    retain: (first & 1) !== 0,
    qos: qos as IPublishPacket['qos'],
    dup: (first & 8) !== 0,
    length: end - at,
    topic: fields.name(),
    messageId: qos > 0 ? fields.short() : undefined,
    properties: v5 ? readProperties(fields) : undefined,
    payload: fields.binary(end - fields.at),
  };
}

function readProperties(fields: FieldReader): Properties | undefined {
  const length = fields.varint();
  if (length === 0) return undefined;
  const { end } = fields;
  const start = fields.skip(length);
  fields.end = fields.at;
  fields.at = start;
  const properties: Properties = {};
  while (fields.at < fields.end) readProperty(fields, properties);
  fields.end = end;
  return properties;
}

function readProperty(fields: FieldReader, properties: Properties): void {
  const code = fields.byte();
  if (code === Property.user) addUserProperty(properties, fields.name(), fields.text());
  else if (code === Property.contentType) properties.contentType = fields.name();
  else if (code === Property.responseTopic) properties.responseTopic = fields.name();
  else if (code === Property.correlationData) properties.correlationData = fields.binary(fields.short());
  else if (code === Property.messageExpiry) properties.messageExpiryInterval = fields.short() * 65_536 + fields.short();
  else if (code === Property.payloadFormat) properties.payloadFormatIndicator = fields.byte() !== 0;
  else if (code === Property.willDelay) fields.skip(4);
  else if (code === Property.subscriptionId) {
    properties.subscriptionIdentifier = appendValue(properties.subscriptionIdentifier, fields.varint());
  }
  // This includes a topic alias, since our CONNECT never allows the broker to use one.
  else throw malformed(`it may not have the property ${code}`);
}

/** A property that repeats becomes an array. */
function appendValue(earlier: number | number[] | undefined, value: number): number | number[] {
  if (earlier === undefined) return value;
  if (!Array.isArray(earlier)) return [earlier, value];
  earlier.push(value);
  return earlier;
}

function malformed(why: string): Error {
  return new Error(`the broker sent a malformed PUBLISH: ${why}`);
}
