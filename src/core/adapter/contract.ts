/**
 * The interfaces that an adapter implements to connect the bus to one kind of broker. The core calls `Adapter.connect`
 * for a `Connection`, publishes with `Connection.send`, and subscribes with `Connection.consume`. The adapter passes
 * each incoming message to a `Receiver` as a `Delivery`, which the core later acknowledges.
 *
 * The core owns all policy: codecs, ordering, concurrency, retry, dead letters, correlation, timeouts, buffering and
 * reconnection. An adapter only translates, and turns its client library's failures into `MessagingError`s. It must not
 * retry a send, reconnect or queue without bound, and no failure of its client may end the process.
 *
 * Channels and patterns use the core's syntax in both directions: `/` between levels, and the wildcards `+`, `*` and
 * `#`. Those from the core are valid and have passed `Adapter.checkName`. The library's own channels (see `isInternal`)
 * are `_patchbus/reply/<id>`, `_patchbus/control/<channel>` and `_patchbus/ticks/…`, the last consumed with the role
 * `'subscriber'`. An adapter may map them to the broker in any way. If one of their messages matches an application's
 * wildcard, the core acknowledges and drops it.
 */
import type { MessagingError } from '../errors/messaging-error.js';
import type { ReportDetails } from '../errors/reporter.js';
import type { OutgoingPacket, Packet } from './packet.js';

export * from './packet.js';

/** What a broker supports. Using anything else fails with `UNSUPPORTED` in the core, before it reaches the adapter. */
export interface Capabilities {
  /** Messages carry `headers`, `key`, `id` and `contentType` as well as a body. Dead-lettering needs this. */
  readonly headers: boolean;
  /** `send` resolves only once the broker has the message. Without it, `delivery` defaults to `'at-most-once'`. */
  readonly confirms: boolean;
  /** Each message goes to one member of a `group`. With `confirms`, unacknowledged messages are redelivered. */
  readonly groups: boolean;
  /** The broker keeps a group's messages while no member is connected, and `Connection.declare` works. */
  readonly durableGroups: boolean;
  /** A lost member's unacknowledged messages go to another. Without it, they wait for its `clientId` to return. */
  readonly failover: boolean;
  /** A group can deliver to one member at a time, and switches to another when that one is lost. */
  readonly exclusive: boolean;
  /** The broker keeps a log of past messages, which `from: 'earliest'` reads from the start. */
  readonly replay: boolean;
  /** The broker can keep a channel's last message for later subscribers, as MQTT's retain flag does. */
  readonly retain: boolean;
  /** The broker drops a message that has not been delivered within its `ttl`. */
  readonly ttl: boolean;
  /** Messages carry `replyTo` and `correlationId`, and responders can share requests. */
  readonly requests: boolean;
  /** Sending a request that no subscription matches fails with `NO_RESPONDER`. */
  readonly noResponder: boolean;
  /** The broker separates levels with `.`, so the core treats a `.` in a channel name as `/`. */
  readonly dotSeparator: boolean;
  /** `Delivery.redeliveries` is a count that outlives the consumer and is never too high, as `maxDeliveries` needs. */
  readonly deliveryCounts?: boolean;
}

/** A broker and its settings. It holds no connection, so one adapter can serve several buses. */
export interface Adapter {
  /** The broker's name in error messages, such as `'Kafka'`. */
  readonly name: string;
  /** The address shown in errors and by `status()`. It must not contain a secret. */
  readonly url: string;
  /**
   * The settings that give adapters with one `url` separate channels, such as an AMQP exchange. A relay takes two
   * adapters for the same broker only if this is the same too. It is never shown.
   */
  readonly scope?: string | undefined;
  /** The {@link OriginalMessage.protocol} of the messages that this adapter copies whole. */
  readonly protocol?: string | undefined;

  /**
   * Returns the reason why the broker cannot carry this channel or pattern, or `undefined` if it can. It runs on every
   * publish, so it must be fast. The reason completes `Kafka cannot carry the channel "home/Küche": …`.
   */
  checkName?(name: string): string | undefined;

  /**
   * Makes one attempt to connect. After a lost connection the core calls it again, with back-off, and then calls
   * `consume` again for each open subscription. Rejects with `AUTH` if the broker refuses the credentials, otherwise
   * with `CONNECTION`, and must leave no socket or timer open when it rejects.
   */
  connect(context: ConnectContext): Promise<Connection>;
}

/** TLS settings, in the form that `node:tls` takes. */
export interface TlsOptions {
  /** The certificates to trust, in PEM, in place of the system's. */
  ca?: string | Uint8Array | readonly (string | Uint8Array)[];
  /** The client's certificate, in PEM. */
  cert?: string | Uint8Array;
  /** The client's private key, in PEM. */
  key?: string | Uint8Array;
  passphrase?: string;
  /** The name to expect in the broker's certificate, where it differs from the URL's host. */
  servername?: string;
  /** `false` skips verifying the broker's certificate, so anyone can impersonate the broker. */
  rejectUnauthorized?: boolean;
}

/** The user name and password for logging in to a broker. */
export interface Credentials {
  username?: string;
  password?: string;
}

/** The settings and callbacks that the core passes to one call of `Adapter.connect`. */
export interface ConnectContext {
  /** The same for every attempt of one bus. */
  readonly clientId: string;
  /** Whether the user chose `clientId`. If so, a restarted process may use it again to resume its session. */
  readonly stableClientId: boolean;
  readonly tls: TlsOptions | undefined;
  /** The largest body that the user allows, for adapters that can reject a larger one before reading it. */
  readonly maxMessageBytes: number;
  /** How many milliseconds opening any one socket may take. */
  readonly connectTimeout: number;
  /** Aborts when the core gives up on this attempt. It never aborts once `connect` has resolved. */
  readonly signal: AbortSignal;
  /** The user's current credentials, which override those in the URL. Call it again for each new socket. */
  credentials(): Promise<Credentials | undefined>;
  /**
   * Call this when the connection is dead, or the adapter cannot recover it. The core then calls `close`, treats all
   * the connection's consumers as closed, and resends every unconfirmed packet on the next connection. Calls after the
   * first, or after `close`, are ignored.
   */
  lost(cause: unknown): void;
  /**
   * Reports a background failure that leaves the connection usable. Whenever the adapter drops, replays or alters
   * messages that the user did not ask it to, it says so here or with `warn`, and gives their number in `details`.
   * Repeats are rate-limited, by `details.key` or else by the text.
   */
  report(error: MessagingError, details?: ReportDetails): void;
  /** As `report`, for what has not failed but should be put right. It goes to the logger. */
  warn?(text: string, details?: ReportDetails): void;
}

/** One live connection. Its methods may be called while earlier calls are still pending. */
export interface Connection {
  /** These may depend on what the broker announced when the adapter connected. */
  readonly capabilities: Capabilities;
  /** How many `send` calls may be pending at once. The core queues further packets, in order. */
  readonly sendWindow: number;

  /**
   * Sends one packet. Packets with the same channel and key must reach the broker in the order of the calls. Resolves
   * when the broker has confirmed the packet or, if `confirm` is false, when it has been written to the socket.
   *
   * Reject with `CONNECTION` if the outcome is unknown and the connection is unusable: the core then acts as after
   * `ConnectContext.lost`. Any other code (`NO_RESPONDER`, `TOO_LARGE`, `AUTH`, `REJECTED`, …) is final and goes to the
   * publisher. The promise must eventually settle, unless the connection closes first.
   */
  send(packet: OutgoingPacket): Promise<void>;

  /**
   * Starts a consumer, and resolves once it is sure to receive every later message, from any client. Deliveries may
   * begin before that. Consumers are independent: each gets its own copy of a message, and one that has reached its
   * `prefetch` must not block another. The promise must eventually settle. If it rejects with `CONNECTION`, the core
   * tries again later; any other code goes to the subscriber.
   */
  consume(spec: ConsumerSpec, receiver: Receiver): Promise<Consumer>;

  /**
   * Creates a group without joining it, so that the broker keeps matching messages for its future members. If the group
   * exists, with or without members, it has no effect. Called only with the `durableGroups` capability.
   */
  declare(pattern: string, group: string): Promise<void>;

  /**
   * Frees every socket and timer, including the consumers', without acknowledging any more messages. Do not wait long
   * for the broker: the core has already drained, or the connection is dead. Called once, and must not reject.
   */
  close(): Promise<void>;
}

/** Which messages a consumer receives, and how. */
export interface ConsumerSpec {
  /**
   * - `'subscriber'`: an application's subscription.
   * - `'responder'`: receives requests. Its `group`, if any, is not durable: it starts at new messages when its first
   *   member joins, and the broker keeps no messages for it after the last member leaves.
   * - `'inbox'`: receives the replies sent to `pattern`, a channel without wildcards that requests name as `replyTo`.
   *   It may receive other buses' replies too, since the core matches replies by `correlationId`.
   * - `'control'`: receives the cancellations and flow-control credits for a responder. Duplicates are harmless. If the
   *   adapter rejects this role with `UNSUPPORTED`, the responder works without them.
   *
   * The core acknowledges `'inbox'` and `'control'` deliveries at once, so they need no flow control.
   */
  readonly role: 'subscriber' | 'responder' | 'inbox' | 'control';
  readonly pattern: string;
  /**
   * Consumers with the same `group` and `pattern` share one queue; the same `group` with another pattern is a separate
   * queue. It matches `[A-Za-z0-9_.-]{1,100}`. Without a group, the broker need keep no state afterwards.
   */
  readonly group?: string | undefined;
  /** Only one member of the group gets messages at a time. */
  readonly exclusive: boolean;
  /** Where a new group, or a consumer without a group, starts reading. */
  readonly from: 'latest' | 'earliest';
  /** The most deliveries that may be unsettled at once, even without `acknowledge`. The rest stay in the broker. */
  readonly prefetch: number;
  /** False for `'at-most-once'`: the broker may forget a message as it sends it. The core still calls `ack`. */
  readonly acknowledge: boolean;
  /** `ack: 'manual'`. The application may wait for `prefetch` deliveries before settling any: hold none back. */
  readonly manual?: boolean | undefined;
  /**
   * `maxDeliveries`, with the `deliveryCounts` capability. Reject with `UNSUPPORTED`, before taking any message, if
   * this consumer's deliveries would not be counted.
   */
  readonly countDeliveries?: boolean | undefined;
  /**
   * Storage for the adapter that survives reconnection: the core passes the same object each time it restores this
   * consumer. Keep here what is needed to resume, such as a position in a log.
   */
  readonly memo: Record<string, unknown>;
}

/** The callbacks through which a consumer passes messages and failures to the core. They never throw. */
export interface Receiver {
  /** Call this with each message, in the broker's order. The core may settle the delivery before this returns. */
  deliver(delivery: Delivery): void;
  /**
   * Call this, after freeing the consumer's resources, if it fails while the connection stays up: for example, its
   * queue was deleted. The core calls `consume` again, with back-off, and does not call this consumer's `close`.
   * Pass a `MessagingError` of code `TIMEOUT` if the broker took its deliveries back because they were unsettled for
   * too long.
   */
  lost(cause: unknown): void;
}

/**
 * One received message. The core settles it (calls `ack`, `requeue` or `reject`) at most once, in any order relative to
 * other deliveries. None of these may throw. The core may call them after the consumer has closed or been lost: they must
 * then have no effect, and above all must not settle another message that has reused its delivery tag.
 */
export interface Delivery {
  readonly packet: Packet;
  /** How many times the broker delivered it before, if the broker says. */
  readonly redeliveries?: number | undefined;
  /** The client library's own object, for `message.native`. */
  readonly native?: unknown;
  /** Acknowledges it. If the broker's acknowledgements are cumulative, send only up to the first unsettled message. */
  ack(): void;
  /** Returns it to the broker, for any member. Omit this if the broker cannot: the core then redelivers locally. */
  requeue?(): void;
  /**
   * Tells the broker that it failed for good, so that the broker's own dead-lettering takes it, if there is any. The
   * core calls this for a failed message that it does not dead-letter itself. If it is omitted, the core calls `ack`.
   */
  reject?(): void;
}

/** A running consumer. The core ends it in two steps, so that handlers can finish between `stop` and `close`. */
export interface Consumer {
  /**
   * Stops deliveries, and resolves when no more will come. Settling must still work afterwards. If `drain` is true, the
   * core is still handling deliveries: first deliver, as far as the broker allows, the messages that it holds for this
   * consumer alone and would otherwise drop.
   */
  stop(drain: boolean): Promise<void>;
  /**
   * Sends any outstanding acknowledgements, then unsubscribes. Unsettled messages go back to the group, if there is
   * one. Called once, after `stop` has been called but not always after it has resolved.
   */
  close(): Promise<void>;
}
