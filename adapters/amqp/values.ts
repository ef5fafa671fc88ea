/** Header values of any AMQP field type, as the strings that a message's `headers` hold. */
import { bytesAsText, type HeaderValue } from '../../src/core/adapter/index.js';
import { BYTES_TYPE, decodeArray, decodeTable, type FieldValue, STRING_TYPE } from './properties.js';

/** A third-party client can nest tables deeply enough to overflow the stack. */
const MAX_DEPTH = 32;

/** Strings and byte arrays stay bytes, since they need not be UTF-8. */
export function headerValueOf(value: FieldValue): HeaderValue {
  if (isText(value)) return value.bytes;
  return isContainer(value) ? toJson(value, 0) : String(toScalar(value) ?? '');
}

/** Whether a protocol whose headers have no types can carry the value. */
export function isText({ type }: FieldValue): boolean {
  return type === STRING_TYPE || type === BYTES_TYPE;
}

function isContainer({ type }: FieldValue): boolean {
  return type === 'A' || type === 'F';
}

/** `JSON.stringify` cannot write a 64-bit integer exactly. */
function toJson(value: FieldValue, depth: number): string {
  if (!isContainer(value)) {
    const scalar = toScalar(value);
    return typeof scalar === 'bigint' ? String(scalar) : JSON.stringify(scalar);
  }
  if (depth === MAX_DEPTH) return '"…"';
  if (value.type === 'A') return `[${decodeArray(value.bytes).map((item) => toJson(item, depth + 1))}]`;
  const members = decodeTable(value.bytes).map(
    (field) => `${JSON.stringify(`${field.name}`)}:${toJson(field, depth + 1)}`,
  );
  return `{${members}}`;
}

function toScalar({ type, bytes }: FieldValue): string | number | bigint | boolean | null {
  switch (type) {
    case 'V':
      return null;
    case 't':
      return bytes[0] !== 0;
    case 'b':
    case 's':
    case 'I':
      return bytes.readIntBE(0, bytes.length);
    case 'B':
    case 'u':
    case 'i':
      return bytes.readUIntBE(0, bytes.length);
    case 'l':
    case 'L':
      return bytes.readBigInt64BE();
    case 'f':
      return bytes.readFloatBE();
    case 'd':
      return bytes.readDoubleBE();
    case 'D':
      return decimalText(bytes.readUInt8(), bytes.readInt32BE(1));
    case 'T':
      return new Date(Number(bytes.readBigUInt64BE()) * 1000).toJSON() ?? bytes.readBigUInt64BE();
    default:
      return bytesAsText(bytes);
  }
}

function decimalText(places: number, digits: number): string {
  const text = String(Math.abs(digits)).padStart(places + 1, '0');
  const point = text.length - places;
  return `${digits < 0 ? '-' : ''}${text.slice(0, point)}${places > 0 ? '.' : ''}${text.slice(point)}`;
}
