import type { Packet } from '../adapter/contract.js';
import type { BusContext } from '../bus/context.js';
import { matches } from '../channels/matcher.js';
import { toUtf8 } from '../codecs/utf8.js';

/** How many messages one reader may have yet to see; the oldest is forgotten beyond that. */
const MAX_EXPECTED = 100_000;

/** A short 64-bit digest. It tells messages apart, and is no defence against forgery. */
export function fingerprint(text: string, bytes?: Uint8Array): string {
  let low = 0x811c9dc5;
  let high = 0x9e3779b9;
  for (const part of [toUtf8(`${text}\n`), bytes ?? []]) {
    for (const byte of part) {
      low = Math.imul(low ^ byte, 0x01000193);
      high = Math.imul(high ^ byte, 0x5bd1e995) ^ (high >>> 13);
    }
  }
  return (low >>> 0).toString(36).padStart(7, '0') + (high >>> 0).toString(36);
}

/** One subscription's notes on the messages that are about to come back to it. */
export class ExpectedEchoes<Note> {
  readonly core: BusContext;
  readonly pattern: string;
  readonly #expected = new Map<string, Note[]>();

  constructor(core: BusContext, pattern: string) {
    this.core = core;
    this.pattern = pattern;
  }

  expect(print: string, note: Note): void {
    const notes = this.#expected.get(print) ?? [];
    if (notes.length < MAX_EXPECTED) notes.push(note);
    this.#expected.set(print, notes);
    if (this.#expected.size > MAX_EXPECTED) this.#expected.delete(this.#expected.keys().next().value as string);
  }

  take(print: string): Note | undefined {
    const notes = this.#expected.get(print);
    const note = notes?.shift();
    if (notes?.length === 0) this.#expected.delete(print);
    return note;
  }

  /** The note left with this message, if it was sent from here. */
  recognise(channel: string, body: Uint8Array): Note | undefined {
    return this.#expected.size === 0 ? undefined : this.take(fingerprint(channel, body));
  }
}

/**
 * Where a broker carries no headers, a message cannot say where it has been. This lets the subscriptions in this
 * process know it by its channel and body instead.
 */
export class EchoFilter<Note> {
  readonly readers = new Set<ExpectedEchoes<Note>>();

  /** Call it in the turn in which the packet is sent. The note is taken back if `sent` rejects. */
  record(core: BusContext, { channel, body }: Packet, note: Note, sent: Promise<void>): void {
    for (const reader of this.readers) {
      const { connection } = reader.core;
      if (connection.capabilities.headers && core.connection.capabilities.headers) continue;
      if (connection.adapter.url !== core.connection.adapter.url || !matches(reader.pattern, channel)) continue;
      const print = fingerprint(channel, body);
      reader.expect(print, note);
      sent.catch(() => reader.take(print));
    }
  }
}
