/** Bodies that have no content type. */
import { bomCharset, decodeText } from './charset.js';
import { bigintOf, losesDigits } from './number-literals.js';
import { plainBytes } from './utf8.js';

/** Makes the result of decoding from JSON's text, and from what `JSON.parse` made of it. */
export type Revive = (json: string, parsed: unknown) => unknown;

/** The control characters of ASCII, except tab, LF, CR and escape, which text does hold. */
// biome-ignore lint/suspicious/noControlCharactersInRegex: they are what it looks for.
const CONTROL = /[\0-\x08\x0b\x0c\x0e-\x1a\x1c-\x1f\x7f]/;

export const hasControls = (text: string): boolean => CONTROL.test(text);

/** C programs often send a string's terminator with it. A NUL on its own is more likely a value. */
export function withoutClosingNul(text: string): string {
  return text.length > 1 && text.charCodeAt(text.length - 1) === 0 ? text.slice(0, -1) : text;
}

/**
 * Decodes as JSON if it parses, else as text if it is that, else as bytes.
 *
 * @param charset That of the content encoding, if it names one.
 * @param bigints Whether a body that is one long integer can be read without loss.
 */
export function decodeUntyped(
  body: Uint8Array,
  charset: string | undefined,
  bigints: boolean,
  revive: Revive,
): unknown {
  let text: string | undefined;
  let parsed: unknown;
  try {
    text = withoutClosingNul(decodeText(body, charset));
    parsed = JSON.parse(text);
  } catch {
    // Binary data can start with a UTF-16 byte-order mark by chance, so that mark is trusted only for valid JSON.
    const trusted = charset !== undefined || (bomCharset(body) ?? 'utf-8') === 'utf-8';
    return text !== undefined && trusted && !hasControls(text) ? text : plainBytes(body);
  }
  // A serial number or a hash can look like a number.
  if (typeof parsed === 'number' && losesDigits(text.trim()) && !(bigints && bigintOf(text.trim()))) return text;
  return revive(text, parsed);
}
