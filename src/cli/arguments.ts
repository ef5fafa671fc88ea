import { InvalidArgumentError } from 'commander';
import { usageError } from './errors.js';

const URL_START = /^\s*[a-z][a-z0-9+.-]*:\/\//i;
/** Such as `host:1883` or `user:password@host`. Mistaken for a channel, it would be sent to PATCHBUS_URL's broker. */
const URL_WITHOUT_SCHEME = /^[^/]*:(?:.*@|\d+$|\/)/s;

export function isUrl(word: string | undefined): word is string {
  return word !== undefined && URL_START.test(word);
}

/** Splits off the URL: the first argument if that is one, or else the environment variable. */
export function takeUrl(words: readonly string[], variable = 'PATCHBUS_URL'): [url: string, rest: string[]] {
  const [first, ...rest] = words;
  if (isUrl(first)) return [first, rest];
  if (first !== undefined && URL_WITHOUT_SCHEME.test(first)) {
    throw usageError('The URL must start with a scheme, as in "mqtt://localhost:1883".');
  }
  const url = process.env[variable];
  if (url) return [url, [...words]];
  throw usageError(`Give the broker's URL first, such as mqtt://localhost, or set ${variable}.`);
}

/** Returns the first argument after the URL. Throws if it is missing, or if there are more than `max`. */
export function takeName(what: string, words: readonly string[], max = 1): string {
  const [name] = words;
  if (name === undefined) throw usageError(`The ${what} is missing. See --help.`);
  if (isUrl(name)) throw usageError(`A URL stands where the ${what} should be. See --help.`);
  if (words.length > max) {
    throw usageError('There are too many arguments. Put quotes around one with spaces, "*" or "#".');
  }
  return name;
}

/** A parser for an option that takes a whole number. */
export function wholeNumber(min: number, max = 2 ** 31 - 1): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`It takes a whole number from ${min} to ${max}.`);
  };
}

/** A parser for an option that may be given several times. */
export function repeated(text: string, earlier: readonly string[] = []): string[] {
  return [...earlier, text];
}

/** Reads `name=value` pairs. */
export function parseHeaders(pairs: readonly string[] = []): Record<string, string> {
  const headers = new Map<string, string>();
  for (const pair of pairs) {
    const [, name, value = ''] = /^([^=]+)=(.*)$/s.exec(pair) ?? [];
    if (name === undefined) throw usageError('A header is written name=value.');
    if (headers.has(name)) throw usageError(`The header "${name}" is given twice.`);
    headers.set(name, value);
  }
  return Object.fromEntries(headers);
}
