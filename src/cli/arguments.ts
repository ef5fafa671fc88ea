import { InvalidArgumentError } from 'commander';
import { CommandError, EXIT } from './errors.js';

const URL_START = /^\s*[a-z][a-z0-9+.-]*:\/\//i;
/** `host:1883` or `user:password@host`: taken for a channel, it would go to the broker in PATCHBUS_URL. */
const URL_WITHOUT_SCHEME = /^[^/]*:(?:.*@|\d+$|\/)/s;

export function isUrl(word: string | undefined): word is string {
  return word !== undefined && URL_START.test(word);
}

/** Splits off the URL, which is the first word or else the environment's. */
export function takeUrl(words: readonly string[], variable = 'PATCHBUS_URL'): [url: string, rest: string[]] {
  const [first, ...rest] = words;
  if (isUrl(first)) return [first, rest];
  if (first !== undefined && URL_WITHOUT_SCHEME.test(first)) {
    throw new CommandError(EXIT.usage, 'The URL must start with a scheme, as in "mqtt://localhost:1883".');
  }
  const url = process.env[variable];
  if (url) return [url, [...words]];
  throw new CommandError(EXIT.usage, `Give the broker's URL first, such as mqtt://localhost, or set ${variable}.`);
}

/** The word after the URL. Throws if it is missing, or if more than `most` words are there. */
export function takeName(what: string, words: readonly string[], most = 1): string {
  const [name] = words;
  if (name === undefined) throw new CommandError(EXIT.usage, `The ${what} is missing. See --help.`);
  if (isUrl(name)) throw new CommandError(EXIT.usage, `A URL stands where the ${what} should be. See --help.`);
  if (words.length > most) {
    throw new CommandError(EXIT.usage, 'There are too many arguments. Put quotes around one with spaces, "*" or "#".');
  }
  return name;
}

/** A parser for an option that takes a whole number. */
export function wholeNumber(least: number, most = 2 ** 31 - 1): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`It takes a whole number from ${least} to ${most}.`);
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
    if (name === undefined) throw new CommandError(EXIT.usage, 'A header is written name=value.');
    if (headers.has(name)) throw new CommandError(EXIT.usage, `The header "${name}" is given twice.`);
    headers.set(name, value);
  }
  return Object.fromEntries(headers);
}
