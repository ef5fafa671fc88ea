/** AMQP values of any type, as JSON and as the strings that a message's `headers` hold. */
import type { Typed } from './client-internals.js';

export function plainText(typed: Typed): string {
  const plain = toPlain(typed);
  if (plain === null) return '';
  return typeof plain === 'object' ? JSON.stringify(plain) : String(plain);
}

export function entriesOf(map: Typed | undefined): [string, Typed][] {
  const items = (map?.value ?? []) as Typed[];
  const entries: [string, Typed][] = [];
  for (let at = 0; at + 1 < items.length; at += 2)
    entries.push([plainText(items[at] as Typed), items[at + 1] as Typed]);
  return entries;
}

/** Values that JSON cannot hold exactly become strings: bytes as base64, and 64-bit integers with all their digits. */
export function toPlain(typed: Typed): unknown {
  const { type, value } = typed;
  if (type.name.startsWith('Map'))
    return Object.fromEntries(entriesOf(typed).map(([name, one]) => [name, toPlain(one)]));
  if (Array.isArray(value)) return value.map(toPlain);
  if (value instanceof Date) return value.toJSON();
  if (Buffer.isBuffer(value)) return bytesText(type.name, value);
  if (typeof value !== 'number') return value ?? null;
  if (type.name === 'Boolean') return value !== 0;
  if (type.name === 'CharUTF32') return String.fromCodePoint(value);
  if (!Number.isFinite(value)) return String(value);
  return type.name === 'Float' ? shortestFloat(value) : value;
}

function bytesText(type: string, bytes: Buffer): string {
  if (type === 'Long' || type === 'Timestamp') return String(bytes.readBigInt64BE());
  if (type === 'Ulong') return String(bytes.readBigUInt64BE());
  if (type === 'Uuid') return bytes.toString('hex').replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
  return bytes.toString('base64');
}

/** Java's `0.1f` is 0.10000000149011612 as a double. */
function shortestFloat(value: number): number {
  for (let digits = 1; digits < 9; digits++) {
    const short = Number(value.toPrecision(digits));
    if (Math.fround(short) === value) return short;
  }
  return value;
}
