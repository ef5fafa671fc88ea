import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto';
import { deserialize, serialize } from 'node:v8';
import type { ConsumerSpec } from '../../core/adapter/contract.js';

type Memo = ConsumerSpec['memo'];

const CIPHER = 'aes-256-gcm';
const IV_BYTES = 12;
const TAG_BYTES = 16;

/**
 * Lets a client carry a consumer's place in a log (the adapter's memo) from one connection to the next, as `position`.
 * It is encrypted and authenticated, since an adapter trusts its memo, and a memo may name forbidden channels.
 */
export class ResumeTokens {
  readonly #key = randomBytes(32);
  readonly #maxBytes: number;

  /** A token must fit in the frame that brings it back, in base64 and together with the pattern. */
  constructor(maxFrameBytes: number) {
    this.#maxBytes = maxFrameBytes / 4;
  }

  /** Returns `undefined` for a memo that is too large, or that cannot be serialized. */
  encrypt(pattern: string, memo: Memo): string | undefined {
    let plain: Buffer;
    try {
      plain = serialize(memo);
    } catch {
      return undefined;
    }
    if (plain.length > this.#maxBytes) return undefined;
    const iv = randomBytes(IV_BYTES);
    const cipher = createCipheriv(CIPHER, this.#key, iv).setAAD(Buffer.from(pattern));
    return Buffer.concat([iv, cipher.update(plain), cipher.final(), cipher.getAuthTag()]).toString('base64url');
  }

  /** Returns `undefined` unless this gateway issued the token, for this pattern. */
  decrypt(pattern: string, token: string): Memo | undefined {
    try {
      const encrypted = Buffer.from(token, 'base64url');
      const decipher = createDecipheriv(CIPHER, this.#key, encrypted.subarray(0, IV_BYTES), {
        authTagLength: TAG_BYTES,
      });
      decipher.setAAD(Buffer.from(pattern)).setAuthTag(encrypted.subarray(-TAG_BYTES));
      return deserialize(Buffer.concat([decipher.update(encrypted.subarray(IV_BYTES, -TAG_BYTES)), decipher.final()]));
    } catch {
      return undefined;
    }
  }
}
