import { randomBytes } from 'node:crypto';

/** From 1 to 2^53 - 1, and random, so that gateways need not agree on who hands out which. */
export function randomWampId(): number {
  return Number(randomBytes(8).readBigUInt64BE() >> 11n) || 1;
}

export function isWampId(value: unknown): value is number {
  return Number.isInteger(value) && (value as number) >= 0 && (value as number) <= 2 ** 53;
}
