import type { ConnectContext, Rules } from '../../src/core/adapter/index.js';
import {
  checkChannel,
  checkOptions,
  MessagingError,
  parseBrokerUrl,
  reasonOf,
  rule,
} from '../../src/core/adapter/index.js';

/** A connection to a plain feed that has just opened. */
export interface PlainSocket {
  /** Sends one frame, encoded as `publish` would without a codec, ahead of any publish that waits. */
  send(data: unknown): void;
}

/** How to use a third-party WebSocket server that does not speak the gateway's protocol. */
export interface PlainOptions {
  /** The one channel: each frame arrives as a message on it, and a publish on it sends a frame. */
  channel: string;
  /** Runs on the first connection and on every later one, to log in or subscribe. A throw fails that attempt. */
  onOpen?: (socket: PlainSocket) => unknown;
  /** The subprotocols to offer. */
  protocols?: readonly string[];
  /**
   * Reconnects after this much silence. Default: 45 s in Node, where pings keep a quiet feed alive; never in a
   * browser, which cannot ping.
   */
  idleTimeout?: number;
  /** How many frames may wait for one subscription, beyond its `prefetch`. Default: 10,000. */
  maxQueued?: number;
}

/** The settings of {@link websocket}. */
export interface WebSocketOptions {
  /** `ws://` or `wss://`. Its query goes to the server, and is never shown. */
  url: string;
  /** What the gateway's `authenticate` reads as `request.token`. A function is asked again for every connection. */
  token?: string | (() => string | Promise<string>);
  /** Set it when the server is not a patchbus gateway. */
  plain?: PlainOptions;
  /** Further headers of the upgrade request. Node only. */
  headers?: Readonly<Record<string, string>>;
  /** Passed to `ws`. The settings that the adapter depends on take precedence. Node only. */
  native?: Readonly<Record<string, unknown>>;
}

export interface Settings extends Omit<WebSocketOptions, 'url'> {
  /** The full URL to open. It may hold a secret. */
  readonly address: string;
  /** The URL without secrets, for errors and `status()`. */
  readonly url: string;
  readonly username: string | undefined;
  readonly password: string | undefined;
}

const SCHEMES = ['ws', 'wss'];
const TOKEN = /^[!-~]+$/;
const isToken = (value: unknown): boolean => typeof value === 'string' && TOKEN.test(value);

const RULES: Rules<WebSocketOptions> = {
  url: rule.text,
  token: rule.either({ expected: 'printable ASCII without spaces', accepts: isToken }, rule.function),
  plain: rule.object,
  headers: {
    expected: 'an object of strings',
    accepts: (value) => rule.object.accepts(value) && Object.values(value as object).every(rule.text.accepts),
  },
  native: rule.object,
};

const PLAIN_RULES: Rules<PlainOptions> = {
  channel: rule.text,
  onOpen: rule.function,
  protocols: {
    expected: 'an array of subprotocol names',
    accepts: (value) => Array.isArray(value) && value.every(isToken),
  },
  idleTimeout: rule.duration,
  maxQueued: rule.integer(1),
};

export function readSettings(options: WebSocketOptions): Settings {
  checkOptions('websocket()', options, RULES);
  return options?.plain ? plainSettings(options, options.plain) : gatewaySettings(options);
}

function gatewaySettings(options: WebSocketOptions): Settings {
  const { safe, hosts, query, username, password } = parseBrokerUrl(options?.url, SCHEMES);
  const address = standardUrl(hosts.length === 1 ? safe : '');
  // The token is sent in the first frame instead of the URL, where no access log sees it.
  const token = options.token ?? query.get('token') ?? undefined;
  query.delete('token');
  address.search = String(query);
  return { ...options, token, address: address.href, url: safe, username, password };
}

/** A feed's path may hold an `@` or an API key, so the URL is parsed by WHATWG's rules and its path is never shown. */
function plainSettings(options: WebSocketOptions, plain: PlainOptions): Settings {
  checkOptions('plain', plain, PLAIN_RULES);
  checkChannel(plain.channel);
  const address = standardUrl(options.url);
  const { username, password } = parseBrokerUrl(`ws://${address.username}:${address.password}@host`);
  address.username = address.password = '';
  return { ...options, address: address.href, url: address.origin, username, password: password || undefined };
}

function standardUrl(text: string): URL {
  try {
    const url = new URL(text);
    url.hash = '';
    if (SCHEMES.includes(url.protocol.slice(0, -1))) return url;
  } catch {
    // The parser's error would quote the URL, which may hold a secret.
  }
  throw new MessagingError('INVALID_OPTION', 'A WebSocket URL names one host, as in "ws://localhost:8080/path".');
}

/** The value of an `Authorization` header: `Basic` when there is a user name, else `Bearer`. */
export async function authorizationOf(settings: Settings, context: ConnectContext): Promise<string | undefined> {
  const { username, password } =
    (await context.credentials()) ?? (settings.token === undefined ? settings : { password: await tokenOf(settings) });
  const refuse = (why: string): MessagingError => new MessagingError('AUTH', `The ${why}, for ${settings.url}.`);
  if (username?.includes(':')) throw refuse('user name may hold no ":"');
  if (username)
    return `Basic ${btoa(String.fromCharCode(...new TextEncoder().encode(`${username}:${password ?? ''}`)))}`;
  if (password === undefined) return undefined;
  if (!isToken(password)) throw refuse('token must be a string of printable ASCII without spaces');
  return `Bearer ${password}`;
}

async function tokenOf({ token, url }: Settings): Promise<string> {
  try {
    return (typeof token === 'function' ? await token() : token) ?? '';
  } catch (cause) {
    throw new MessagingError('AUTH', `The token function for ${url} failed: ${reasonOf(cause)}.`, { cause });
  }
}
