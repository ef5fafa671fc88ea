import type { Server as HttpServer, IncomingMessage } from 'node:http';
import type { Server as HttpsServer } from 'node:https';
import { Server as NetServer } from 'node:net';
import { MessagingError } from '../core/errors/messaging-error.js';
import { MAX_PREFETCH } from '../core/extension.js';
import { checkOptions, type Rules, rule } from '../core/options/check-options.js';
import { isLoopback, isOrigin } from './access/origins.js';

/** The HTTP request that opened a connection, with what its `Authorization` header holds. */
export interface GatewayRequest extends IncomingMessage {
  /** What follows `Bearer`. WAMP and event streams may give it as `?token=`, and WAMP 2 as a ticket. */
  readonly token: string | undefined;
  /** From the client's `credentials` or URL. */
  readonly username: string | undefined;
  readonly password: string | undefined;
}

/** What a client wants to do. `'receive'` is asked for each message on its way to a subscriber or responder. */
export type GatewayAction = 'publish' | 'subscribe' | 'request' | 'respond' | 'receive';

/** What `authorize` is asked. */
export interface AccessRequest<User = unknown> {
  /** What `authenticate` returned; `undefined` without that hook. */
  readonly user: User;
  readonly action: GatewayAction;
  /** For `'subscribe'` and `'respond'` the pattern, wildcards included; else one concrete channel. */
  readonly channel: string;
  /** For `'subscribe'`, the group that the client joins or declares. All clients that name one group share it. */
  readonly group?: string;
}

/** What one gateway allows. A client that goes past a limit harms no other. */
export interface GatewayLimits {
  /** Connections at once, those not yet authenticated included. Default: 10,000. */
  maxConnections?: number;
  /** The size of one frame from a client: a message's body with its headers. Default: 1 MiB. */
  maxFrameBytes?: number;
  /** Subscriptions and responders of one client. Default: 100. */
  maxSubscriptions?: number;
  /** A larger `prefetch` is lowered to this. Default: 1,000. */
  maxPrefetch?: number;
  /** Requests of one client that await their replies. Default: 1,000. */
  maxRequests?: number;
  /** Pairs of group and pattern that clients may use while this gateway runs; 0 turns groups off. Default: 1,000. */
  maxGroups?: number;
  /** A client with more than this waiting for it is cut off once it has read nothing for 3 s. Default: 8 MiB. */
  maxUnsentBytes?: number;
  /** A client is cut off at once when it has more than this unsent, or unacknowledged. Default: 128 MiB. */
  maxHeldBytes?: number;
  /** A subscription without a group loses its backlog after being full this long with no ack. Default: 60 s. */
  ackTimeout?: number;
  /** How long a client may take to say hello, and each call of `authenticate` or `authorize`. Default: 10 s. */
  accessTimeout?: number;
  /** The time between heartbeats. Either end gives up after three intervals of silence. Default: 15 s. */
  heartbeat?: number;
}

/** An authenticated WAMP client. */
export interface WampSession<User = unknown> {
  /** Names the session in exclude and eligible lists. Version 2 clients see it as a number. */
  readonly id: string;
  /** What `authenticate` returned. */
  readonly user: User;
  readonly version: 1 | 2;
}

/** The settings of a gateway's WAMP side. */
export interface WampOptions<User = unknown> {
  /** The one realm that version 2 clients may join. Default: any, and they all share the bus. */
  realm?: string;
  /** How long a call waits for its result, unless the caller says otherwise. Default: 15 s. */
  callTimeout?: number;
  /** Called when a session has been welcomed. A failure goes to the bus's `'error'` listeners. */
  onJoin?: (session: WampSession<User>) => unknown;
  /** Called with the same object when the session has ended. */
  onLeave?: (session: WampSession<User>) => unknown;
}

/** The options of {@link serve}. */
export interface GatewayOptions<User = unknown> extends GatewayLimits {
  /** The gateway's own port. Default: 0, any free one. */
  port?: number;
  /** The address to listen on. Anything but loopback needs `authorize`. Default: `'127.0.0.1'`. */
  host?: string;
  /** Your HTTP or HTTPS server, in place of `port` and `host`. It needs `authorize`. */
  server?: HttpServer | HttpsServer;
  /** The path to serve. Upgrades for other paths are left to the server's other handlers. Default: `'/'`. */
  path?: string;
  /** The pages that may connect besides same-origin ones, such as `['https://app.example.com']`, or `'*'` for any. */
  origins?: readonly string[] | '*';
  /** Returns the user, or anything falsy to refuse the connection. Default: everybody is let in. */
  authenticate?: (request: GatewayRequest) => User | Refused | PromiseLike<User | Refused>;
  /** Returns `true` to allow. Anything else refuses, as does a throw. Default: everything is allowed. */
  authorize?: (access: AccessRequest<User>) => boolean | PromiseLike<boolean>;
  /** Also serves WAMP clients, of versions 1 and 2. Default: `false`. */
  wamp?: boolean | WampOptions<NoInfer<User>>;
  /** Also answers `GET <path>?pattern=…` with server-sent events. Default: `false`. */
  sse?: boolean;
}

// biome-ignore lint/suspicious/noConfusingVoidType: a hook may refuse by not returning
type Refused = undefined | null | false | void;

const MIB = 1024 * 1024;

const DEFAULTS = {
  port: 0,
  host: '127.0.0.1',
  path: '/',
  origins: [] as NonNullable<GatewayOptions['origins']>,
  maxConnections: 10_000,
  maxFrameBytes: MIB,
  maxSubscriptions: 100,
  maxPrefetch: 1000,
  maxRequests: 1000,
  maxGroups: 1000,
  maxUnsentBytes: 8 * MIB,
  maxHeldBytes: 128 * MIB,
  ackTimeout: 60_000,
  accessTimeout: 10_000,
  heartbeat: 15_000,
};

export type Settings = Readonly<GatewayOptions & typeof DEFAULTS>;

const RULES: Rules<GatewayOptions> = {
  port: rule.integer(0, 65_535),
  host: rule.text,
  server: { expected: 'an http.Server or an https.Server', accepts: (value) => value instanceof NetServer },
  path: {
    expected: 'a path as it stands in a URL, such as "/bus"',
    accepts: (value) => typeof value === 'string' && /^\/[\w.~%/-]*$/.test(value),
  },
  origins: {
    expected: `'*', or an array of origins without a path, such as "https://app.example.com"`,
    accepts: (value) => value === '*' || (Array.isArray(value) && value.every(isOrigin)),
  },
  authenticate: rule.function,
  authorize: rule.function,
  wamp: rule.either(rule.boolean, rule.object),
  sse: rule.boolean,
  maxConnections: rule.integer(1),
  // `ws` keeps this limit in 32 bits, and would read a larger one as none.
  maxFrameBytes: rule.integer(1024, 2 ** 31 - 1),
  maxSubscriptions: rule.integer(0),
  maxPrefetch: rule.integer(1, MAX_PREFETCH),
  maxRequests: rule.integer(0),
  maxGroups: rule.integer(0),
  maxUnsentBytes: rule.integer(1),
  maxHeldBytes: rule.integer(1),
  ackTimeout: rule.duration,
  accessTimeout: rule.duration,
  heartbeat: rule.duration,
};

const WAMP_RULES: Rules<WampOptions> = {
  realm: rule.text,
  callTimeout: rule.duration,
  onJoin: rule.function,
  onLeave: rule.function,
};

export function readSettings(options: GatewayOptions): Settings {
  checkOptions('serve()', options, RULES);
  if (typeof options.wamp === 'object') checkOptions('"wamp" in serve()', options.wamp, WAMP_RULES);
  const given = Object.entries(options).filter(([, value]) => value !== undefined);
  const settings: Settings = { ...DEFAULTS, ...Object.fromEntries(given) };
  if (options.server && (options.port ?? options.host) !== undefined) {
    throw new MessagingError('INVALID_OPTION', 'serve() takes "server", or "port" and "host", but not both.');
  }
  if (!settings.authorize && (settings.server || !isLoopback(settings.host))) {
    const text = `serve() needs "authorize" ${settings.server ? 'on your own server' : 'beyond loopback'}`;
    throw new MessagingError('INVALID_OPTION', `${text}: without it, whoever can connect may use every channel.`);
  }
  return settings;
}
