/** The stored format, version 1. Later releases must read it: see docs/outbox.md and the fixture in test/features/disk-outbox. */

import type { OutboxMessage } from '../../core/bus/outbox/store.js';
import { reasonOf } from '../../core/errors/text.js';

export const FORMAT_KEY = 'format';
export const FORMAT_VERSION = '1';
/** Keys are a prefix and a position. */
export const QUEUED = 'q/';
export const SET_ASIDE = 's/';

/** Every key with this prefix. */
export function rangeOf(prefix: string): { gt: string; lt: string } {
  return { gt: prefix, lt: `${prefix}~` };
}

/** Positions sort by their sequence number, and hold the record's size so that it can be counted without reading it. */
export function positionOf(sequence: number, size: number): string {
  return `${String(sequence).padStart(16, '0')}/${size}`;
}

export function parsePosition(position: string): { sequence: number; size: number } {
  const [sequence, size] = position.split('/');
  return { sequence: Number(sequence), size: Number(size) };
}

/** The length of the fields as 4 bytes, big-endian; the fields as JSON; the body. */
export function encodeRecord({ body, ...fields }: OutboxMessage, reason?: string): Buffer {
  const json = Buffer.from(JSON.stringify({ ...fields, reason }));
  const length = Buffer.allocUnsafe(4);
  length.writeUInt32BE(json.length);
  return Buffer.concat([length, json, body]);
}

/** What cannot be read comes back whole, as the body of a message without a channel. */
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
