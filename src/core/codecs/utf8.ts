interface BufferLike {
  from(text: string): Uint8Array;
  isBuffer(value: unknown): boolean;
}

// Node's pooled Buffer is several times faster than TextEncoder and TextDecoder for short text.
const nodeBuffer = (globalThis as { Buffer?: BufferLike }).Buffer;
const encoder = new TextEncoder();
const decoder = new TextDecoder('utf-8', { ignoreBOM: true });

export const EMPTY_BODY: Uint8Array = new Uint8Array(0);

/** Text as UTF-8. The result may be a view into a larger buffer. */
export function toUtf8(text: string): Uint8Array {
  return nodeBuffer ? nodeBuffer.from(text) : encoder.encode(text);
}

/** Decodes UTF-8 leniently: invalid bytes become U+FFFD. */
export function fromUtf8(bytes: Uint8Array): string {
  return nodeBuffer?.isBuffer(bytes) ? bytes.toString() : decoder.decode(bytes);
}

/** The text of bytes that are valid UTF-8, or else `undefined`. */
export function utf8TextOf(bytes: Uint8Array): string | undefined {
  const text = fromUtf8(bytes);
  if (!text.includes('\ufffd')) return text;
  const again = toUtf8(text);
  return again.length === bytes.length && again.every((byte, index) => byte === bytes[index]) ? text : undefined;
}

/** Bytes where text is needed, as in a header or a key: their text if they are UTF-8, and otherwise base64. */
export function bytesAsText(bytes: Uint8Array): string {
  return utf8TextOf(bytes) ?? btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(''));
}

/** The same bytes as a plain `Uint8Array`, so that users see one type whatever the client library gave. */
export function plainBytes(bytes: Uint8Array): Uint8Array {
  return bytes.constructor === Uint8Array ? bytes : new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}
