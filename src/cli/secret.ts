import { createHash, timingSafeEqual } from 'node:crypto';

/** Compares in constant time. The digests make the lengths equal. */
export function matchesSecret(offered: string | undefined, secret: string): boolean {
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest();
  return offered !== undefined && timingSafeEqual(digest(offered), digest(secret));
}
