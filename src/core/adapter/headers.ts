import { bytesAsText, utf8TextOf } from '../codecs/utf8.js';
import { type HeaderValue, ID_HEADER, KEY_HEADER, type Packet } from './packet.js';

/** Adds a header whose name is untrusted input. Plain assignment would lose one named `__proto__`. */
function setHeader(headers: Record<string, string>, name: string, value: string): void {
  if (name === '__proto__') {
    Object.defineProperty(headers, name, { value, enumerable: true, writable: true, configurable: true });
  } else {
    headers[name] = value;
  }
}

/** Copies headers without a spread, after which V8 would give each extended copy its own shape, which is slow. */
export function copyHeaders(headers: Packet['headers'] | undefined, ...leaveOut: string[]): Record<string, string> {
  const copy: Record<string, string> = {};
  if (!headers) return copy;
  for (const name of Object.keys(headers)) if (!leaveOut.includes(name)) setHeader(copy, name, headers[name] as string);
  return copy;
}

const textOf = (value: HeaderValue): string => (typeof value === 'string' ? value : bytesAsText(value));

/**
 * Splits received headers into the application's own and the two that carry `id` and `key`. Of a repeated header the
 * last value counts, and bytes that are not UTF-8 become base64. Both are kept whole in `headerValues`.
 */
export function splitHeaders(
  entries: Iterable<readonly [string, HeaderValue]>,
): Pick<Packet, 'headers' | 'headerValues' | 'id' | 'key'> {
  const headers: Record<string, string> = {};
  let headerValues: Map<string, HeaderValue[]> | undefined;
  let id: string | undefined;
  let key: string | undefined;
  for (const [name, given] of entries) {
    const value = typeof given === 'string' ? given : (utf8TextOf(given) ?? given);
    if (name === ID_HEADER) id = textOf(value);
    else if (name === KEY_HEADER) key = textOf(value);
    else {
      const repeated = Object.hasOwn(headers, name);
      if (repeated || typeof value !== 'string') {
        headerValues ??= new Map();
        const values = headerValues.get(name) ?? (repeated ? [headers[name] as string] : []);
        values.push(value);
        headerValues.set(name, values);
      }
      setHeader(headers, name, textOf(value));
    }
  }
  return { headers, headerValues, id, key };
}

/** The values to send for one of a packet's `headers`: those that it was received with, unless it has changed since. */
export function valuesOf(packet: Pick<Packet, 'headers' | 'headerValues'>, name: string): readonly HeaderValue[] {
  const text = packet.headers[name] as string;
  const values = packet.headerValues?.get(name);
  return values && textOf(values.at(-1) as HeaderValue) === text ? values : [text];
}
