/** 80 random bits in lower-case hex, which is safe in any broker's names. */
export function randomId(): string {
  return Array.from(crypto.getRandomValues(new Uint8Array(10)), (byte) => byte.toString(16).padStart(2, '0')).join('');
}

/** Returns a source of ids that are unique across processes, and far cheaper than a UUID each. */
export function idSource(): () => string {
  const prefix = `${randomId()}-`;
  let count = 0;
  return () => prefix + count++;
}
