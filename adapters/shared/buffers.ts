/** The same bytes, without a copy, for the Node clients that insist on a `Buffer`. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/** Up to this length, a loop over ASCII is faster than a call into native code. Most names and ids are short ASCII. */
const SHORT_TEXT = 96;

/** How many bytes text takes as UTF-8. */
export function sizeOfText(text: string): number {
  const { length } = text;
  if (length > SHORT_TEXT) return Buffer.byteLength(text);
  for (let index = 0; index < length; index++) if (text.charCodeAt(index) > 0x7f) return Buffer.byteLength(text);
  return length;
}

/** Writes text as UTF-8 and returns the number of bytes written. The caller makes sure that it fits. */
export function writeText(target: Buffer, at: number, text: string): number {
  const { length } = text;
  if (length > SHORT_TEXT) return target.write(text, at);
  for (let index = 0; index < length; index++) {
    const code = text.charCodeAt(index);
    if (code > 0x7f) return target.write(text, at);
    target[at + index] = code;
  }
  return length;
}

/** A cache of short ASCII strings, by length and last byte. Topics, content types and header names repeat often. */
const recentTexts: string[] = new Array(4 * (SHORT_TEXT + 1)).fill('');

/** Decodes UTF-8, replacing invalid bytes. Repeated text yields the same string instance, which is fast to look up. */
export function readName(source: Buffer, start: number, end: number): string {
  const length = end - start;
  if (length === 0 || length > SHORT_TEXT) return source.toString(undefined, start, end);
  const slot = 4 * length + ((source[end - 1] as number) & 3);
  const recent = recentTexts[slot] as string;
  let same = 0;
  while (same < recent.length && recent.charCodeAt(same) === source[start + same]) same++;
  if (same === length) return recent;
  const text = source.toString(undefined, start, end);
  if (text.length === length && !text.includes('\ufffd')) recentTexts[slot] = text;
  return text;
}

/** Uninitialised bytes, which the caller must all overwrite. Node's pool saves a small one its own `ArrayBuffer`. */
export function allocate(size: number): Uint8Array {
  return globalThis.Buffer?.allocUnsafe(size) ?? new Uint8Array(size);
}

export function copyOf(bytes: Uint8Array): Uint8Array {
  const copy = allocate(bytes.length);
  copy.set(bytes);
  return copy;
}
