/** Header values of any AMQP field type, as the strings that a message's `headers` hold. */
import { isUtf8 } from 'node:buffer';

/** A third-party client can nest tables deeply enough to overflow the stack. */
const MAX_DEPTH = 32;

/** How amqplib represents the types that JavaScript lacks, and a table that has a key `!` of its own. */
type Tagged =
  | { '!': 'timestamp'; value: number }
  | { '!': 'decimal'; value: { places: number; digits: number } }
  | { '!': 'table'; value: object };

export function plainText(value: unknown): string {
  if (typeof value === 'string') return value;
  const plain = toPlain(value, 0);
  if (plain === null) return '';
  return typeof plain === 'object' ? JSON.stringify(plain) : String(plain);
}

function toPlain(value: unknown, depth: number): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (Buffer.isBuffer(value)) return value.toString(isUtf8(value) ? 'utf8' : 'base64');
  const tagged = value as Tagged;
  if (tagged['!'] === 'timestamp') return new Date(tagged.value * 1000).toJSON() ?? tagged.value;
  if (tagged['!'] === 'decimal') return decimalText(tagged.value);
  if (depth === MAX_DEPTH) return '…';
  if (Array.isArray(value)) return value.map((item) => toPlain(item, depth + 1));
  const entries = Object.entries(tagged['!'] === 'table' ? tagged.value : value);
  return Object.fromEntries(entries.map(([name, item]) => [name, toPlain(item, depth + 1)]));
}

function decimalText({ places, digits }: { places: number; digits: number }): string {
  // amqplib reads the digits as unsigned; clients write them signed.
  const signed = digits | 0;
  const text = String(Math.abs(signed)).padStart(places + 1, '0');
  const point = text.length - places;
  return `${signed < 0 ? '-' : ''}${text.slice(0, point)}${places > 0 ? '.' : ''}${text.slice(point)}`;
}
