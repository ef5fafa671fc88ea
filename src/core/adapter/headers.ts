import { ID_HEADER, KEY_HEADER, type Packet } from './contract.js';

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

/** Splits received headers into the application's own and the two that carry `id` and `key`. */
export function splitHeaders(entries: Iterable<readonly [string, string]>): Pick<Packet, 'headers' | 'id' | 'key'> {
  const headers: Record<string, string> = {};
  let id: string | undefined;
  let key: string | undefined;
  for (const [name, value] of entries) {
    if (name === ID_HEADER) id = value;
    else if (name === KEY_HEADER) key = value;
    else setHeader(headers, name, value);
  }
  return { headers, id, key };
}
