import { toUtf8 } from '../codecs/utf8.js';

/** A short 64-bit hash, not a cryptographic one. Brokers hold names made from it, so it must never change. */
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
