import { fromUtf8 } from './utf8.js';

const utf8 = new TextDecoder('utf-8', { fatal: true });

/** The encoding that a byte-order mark announces. */
export function bomCharset(bytes: Uint8Array): string | undefined {
  const first = bytes[0];
  if (first === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf) return 'utf-8';
  if (first === 0xfe && bytes[1] === 0xff) return 'utf-16be';
  // UTF-32 has no decoder, but its mark starts like UTF-16's and must not be mistaken for it.
  if (first === 0xff && bytes[1] === 0xfe) return bytes[2] === 0 && bytes[3] === 0 ? 'utf-32le' : 'utf-16le';
  return undefined;
}

/** Decodes by the byte-order mark, else the declared charset, else as UTF-8. Throws rather than guess. */
export function decodeText(bytes: Uint8Array, declared?: string): string {
  const charset = bomCharset(bytes) ?? declared ?? 'utf-8';
  if (charset === 'utf-8') {
    // Lenient decoding is faster, and gives the same result unless there is a byte-order mark or an invalid byte.
    const text = fromUtf8(bytes);
    return text.startsWith('\ufeff') || text.includes('\ufffd') ? utf8.decode(bytes) : text;
  }
  // Without a mark, "utf-16" is big-endian to RFC 2781 and little-endian to Windows. A leading zero tells them apart.
  const label = charset === 'utf-16' && bytes[0] === 0 ? 'utf-16be' : charset;
  const decoder = new TextDecoder(label, { fatal: true });
  // Streaming avoids a shortcut in some Node releases that reads windows-1252 as ISO 8859-1 and loses "€".
  return decoder.decode(bytes, { stream: true }) + decoder.decode();
}
