import { MessagingError } from '../errors/messaging-error.js';
import { quote } from '../errors/text.js';
import { checkOptions, type Rule, unknownOption } from './check-options.js';

/** A parsed broker URL. */
export interface BrokerUrl {
  /** In lower case, without `://`. */
  readonly scheme: string;
  readonly username: string | undefined;
  readonly password: string | undefined;
  /** The URL's comma-separated hosts. An IPv6 address has its brackets removed. */
  readonly hosts: readonly { readonly host: string; readonly port: number | undefined }[];
  /** The path with its leading slash, still percent-encoded, or `''`. */
  readonly path: string;
  readonly query: URLSearchParams;
  /** The URL without credentials and query: the only form that may be shown. */
  readonly safe: string;
}

const HOST = /^(?:\[([0-9a-f:.]+)\]|([\p{L}\p{N}._~-]+))(?::(\d{1,5}))?$/iu;

/**
 * Parses `scheme://user:password@host:port,host:port/path?query`, which `URL` cannot do for several hosts.
 * The credentials run up to the last `@`, so that an unescaped password is never mistaken for a host and shown;
 * an `@` in the path or query is therefore written `%40`.
 *
 * @param schemes The schemes to accept; any, if left out.
 */
export function parseBrokerUrl(url: string, schemes?: readonly string[]): BrokerUrl {
  const [, rawScheme, rest = ''] =
    (typeof url === 'string' && /^([a-z][a-z0-9+.-]*):\/\/(.*)$/is.exec(url.trim())) || [];
  if (rawScheme === undefined) throw invalid('It must start with a scheme, as in "mqtt://localhost:1883"');
  const scheme = rawScheme.toLowerCase();
  if (schemes && !schemes.includes(scheme)) {
    throw invalid(
      `The scheme ${quote(`${scheme}://`)} is unknown: use ${schemes.map((one) => `${one}://`).join(', ')}`,
    );
  }

  const at = rest.lastIndexOf('@');
  const [, username, password] = at < 0 ? [] : (/^([^:]*)(?::(.*))?$/s.exec(rest.slice(0, at)) ?? []);
  const [, authority = '', path = '', query = ''] = /^([^/?]*)([^?]*)(.*)$/s.exec(rest.slice(at + 1)) ?? [];
  const hosts = (authority === '' ? [] : authority.split(',')).map((entry) => {
    const [, ipv6, name, port] = HOST.exec(entry) ?? [];
    const host = ipv6 ?? name;
    if (host === undefined || (port !== undefined && (Number(port) < 1 || Number(port) > 65_535))) {
      throw invalid('Each host must be a name or an address, with an optional port from 1 to 65535');
    }
    return { host, port: port === undefined ? undefined : Number(port) };
  });

  return {
    scheme,
    username: username ? unescaped(username) : undefined,
    password: password === undefined ? undefined : unescaped(password),
    hosts,
    path,
    query: new URLSearchParams(query),
    safe: `${scheme}://${authority}${path}`,
  };
}

/** Checks an adapter's options and adds those in the URL's query; where both name one, the option wins. */
export function withQueryOptions<T extends object>(
  owner: string,
  options: T,
  url: BrokerUrl,
  rules: Readonly<Record<string, Rule>>,
): T {
  checkOptions(owner, options, rules);
  const simple = Object.keys(rules).filter((name) => name !== 'url' && rules[name]?.parse);
  const merged: Record<string, unknown> = {};
  for (const [name, text] of url.query) {
    if (!simple.includes(name)) throw unknownOption(`The query of ${url.safe}`, name, simple);
    merged[name] = rules[name]?.parse?.(text);
  }
  checkOptions(url.safe, merged, rules);
  for (const [name, value] of Object.entries(options)) if (value !== undefined) merged[name] = value;
  return merged as T;
}

/** Percent-decodes `text`, or returns it unchanged if it has a malformed escape. */
export function unescaped(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** The error omits the URL, because one that does not parse may contain a password anywhere. */
function invalid(why: string): MessagingError {
  return new MessagingError('INVALID_OPTION', `The broker's URL is not valid. ${why}.`);
}
