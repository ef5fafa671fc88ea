/** The stored format, version 1, described in docs/outbox.md. Later releases must read it, as a test fixture checks. */

import { reasonOf } from '../../core/errors/text.js';
import type { OutboxMessage } from '../../core/extension.js';

export const FORMAT_KEY = 'format';
export const FORMAT_VERSION = '1';
/** A key is its section's prefix followed by a position. */
export const PREFIX = { queued: 'q/', setAside: 's/' };
export type Section = keyof typeof PREFIX;

/** The range of a section's keys after the position `after`. */
export function rangeOf(section: Section, after = ''): { gt: string; lt: string } {
  return { gt: PREFIX[section] + after, lt: `${PREFIX[section]}~` };
}

/** Positions sort by sequence number. They include the record's size, so that sizes can be summed from keys alone. */
export function positionOf(sequence: number, size: number): string {
  return `${String(sequence).padStart(16, '0')}/${size}`;
}

export function parseKey(key: string): { sequence: number; size: number } {
  const [, sequence, size] = key.split('/');
  return { sequence: Number(sequence), size: Number(size) };
}

/** A record is the length of the JSON (4 bytes, big-endian), then the fields as JSON, then the body. */
export function encodeRecord({ body, ...fields }: OutboxMessage, reason?: string): Buffer {
  const json = Buffer.from(JSON.stringify({ ...fields, reason }));
  const length = Buffer.allocUnsafe(4);
  length.writeUInt32BE(json.length);
  return Buffer.concat([length, json, body]);
}

/** A damaged record is returned as a message with an empty channel, whose body is the whole record. */
export function decodeRecord(record: Buffer): { message: OutboxMessage; reason: string | undefined; damaged: boolean } {
  try {
    const end = 4 + record.readUInt32BE();
    const { reason, ...fields } = JSON.parse(record.toString('utf8', 4, end));
    if (typeof fields.channel !== 'string') throw new TypeError('it names no channel');
    return { message: { ...fields, body: new Uint8Array(record.subarray(end)) }, reason, damaged: false };
  } catch (cause) {
    const reason = `DECODE: The stored record is damaged: ${reasonOf(cause)}`;
    return { message: { channel: '', headers: {}, body: new Uint8Array(record) }, reason, damaged: true };
  }
}
