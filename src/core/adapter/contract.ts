/**
 * The contract between the core and a broker.
 *
 * The core owns all policy: codecs, ordering, concurrency, retry, dead letters, correlation, timeouts, buffering
 * and reconnection. An adapter translates, and classifies its client's failures as `MessagingError`s. It does not
 * retry a send, reconnect or queue without bound, and no failure of its client may end the process.
 *
 * Names cross this boundary in the core's spelling: levels split by `/`, and the wildcards `+`, `*` and `#`. They are
 * valid, and have passed `Adapter.checkName`. Those for which `isInternal` holds are the library's own:
 * `_patchbus/reply/<id>`, `_patchbus/control/<channel>`, and `_patchbus/ticks/…`, on which a `'subscriber'` listens.
 * An adapter may carry them any way it likes; the core
 * drops (and acknowledges) any that reach an application's wildcard.
 */
import type { MessagingError } from '../errors/messaging-error.js';

/** What a broker can do. The core refuses the rest with `UNSUPPORTED` before the adapter sees it. */
export interface Capabilities {
  /** Messages carry more than a body: `headers`, `key`, `id` and `contentType`. Dead letters need this. */
  readonly headers: boolean;
  /** `send` resolves only once the broker has the message. Without it, `delivery` defaults to `'at-most-once'`. */
  readonly confirms: boolean;
  /** Members of a `group` share its messages. With `confirms`, what one leaves unacknowledged is delivered again. */
  readonly groups: boolean;
  /** The broker keeps a group's messages while all its members are away, and `declare` works. */
  readonly durableGroups: boolean;
  /** What a member leaves unacknowledged goes to another. Without it, it waits for that member's `clientId`. */
  readonly failover: boolean;
  /** A group can keep one member active, with failover. */
  readonly exclusive: boolean;
  /** `from: 'earliest'` replays a log. */
  readonly replay: boolean;
  /** A message can be retained for later subscribers. */
  readonly retain: boolean;
  /** The broker drops a message that outlives its `ttl`. */
  readonly ttl: boolean;
  /** Messages carry `replyTo` and `correlationId`, and responders can share requests. */
  readonly requests: boolean;
  /** Sending a request that no subscription matches fails with `NO_RESPONDER`. */
  readonly noResponder: boolean;
  /** The broker writes `/` as `.`, so the core reads a `.` in a name as `/`. */
  readonly dotSeparator: boolean;
}

/** A broker and its settings. It holds no connection, so one adapter can serve several buses. */
export interface Adapter {
  /** The broker as errors name it, such as `'Kafka'`. */
  readonly name: string;
  /** The address as errors and `status()` show it. It must hold no secret. */
  readonly url: string;

  /**
   * Says why the broker cannot carry this channel or pattern, or returns nothing if it can. The core calls it for
   * every publish, so it must be quick. The reason completes `Kafka cannot carry the channel "home/Küche": …`.
   */
  checkName?(name: string): string | undefined;

  /**
   * Makes one attempt to connect. The core calls it again, with back-off, after each loss, and then repeats every
   * `consume` that is still wanted. Rejects with `AUTH` for refused credentials, else `CONNECTION`, and leaves
   * nothing open when it does.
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
  /** `false` accepts any certificate, and so any impostor. */
  rejectUnauthorized?: boolean;
}

/** What a broker is given to log in. */
export interface Credentials {
  username?: string;
  password?: string;
}

/** What the core gives one connection attempt. */
export interface ConnectContext {
  /** The same for every attempt of one bus. */
  readonly clientId: string;
  /** Whether the user chose `clientId`, so that a later process may come back under it. */
  readonly stableClientId: boolean;
  readonly tls: TlsOptions | undefined;
  /** The user's limit on a body, for adapters that can refuse a larger one before reading it. */
  readonly maxMessageBytes: number;
  /** How long opening any one socket may take. */
  readonly connectTimeout: number;
  /** Aborts when the core gives up on this attempt. It never aborts once `connect` has resolved. */
  readonly signal: AbortSignal;
  /** The user's current credentials, which win over the URL's. Ask again for each socket opened later. */
  credentials(): Promise<Credentials | undefined>;
  /**
   * Says that the connection is dead, or in a state the adapter cannot mend. The core then calls `close`, treats
   * all its consumers as gone, and sends every unconfirmed packet again on the next connection. Calls after the
   * first, or after `close`, are ignored.
   */
  lost(cause: unknown): void;
  /** Reports a background failure that leaves the connection usable. */
  report(error: MessagingError): void;
}

/** One live connection. Its methods may be called while earlier calls are still pending. */
export interface Connection {
  /** They may depend on what the broker said when connecting. */
  readonly capabilities: Capabilities;
  /** How many `send` calls may be unsettled at once. The core keeps further packets, in order. */
  readonly sendWindow: number;

  /**
   * Sends one packet. Packets for one channel (and key) must reach the broker in the order of the calls. Resolves
   * when the broker has confirmed it or, if `confirm` is false, when the socket has taken it.
   *
   * Rejecting with `CONNECTION` means that the outcome is unknown and the connection unusable: the core treats it
   * as `lost`. Any other code is final and goes to the caller: `NO_RESPONDER`, `TOO_LARGE`, `AUTH`, `REJECTED`, ….
   * Every call must settle in the end unless the connection closes first.
   */
  send(packet: OutgoingPacket): Promise<void>;

  /**
   * Starts a consumer, and resolves once every later `send`, from any client, will reach it. Deliveries may begin
   * before it resolves. Consumers are independent: each gets its own copy, and one that is full holds up no other.
   * It must settle in the end. After a rejection with `CONNECTION` the core tries again later; any other code goes
   * to the subscriber.
   */
  consume(spec: ConsumerSpec, receiver: Receiver): Promise<Consumer>;

  /**
   * Makes the broker keep, from now on, what `pattern` matches for the group's future members. It changes nothing
   * for a group that exists, with members or without. Called only with the `durableGroups` capability.
   */
  declare(pattern: string, group: string): Promise<void>;

  /**
   * Frees every socket and timer, consumers' too, and acknowledges nothing new. The core has drained already, or
   * the connection is dead, so it must not wait long for the broker. It is called once, and does not reject.
   */
  close(): Promise<void>;
}

/** A message as brokers see it. Each field travels in the protocol's own place for it. */
export interface Packet {
  readonly channel: string;
  /** The payload, which the adapter passes on untouched. */
  readonly body: Uint8Array;
  readonly contentType?: string | undefined;
  /** Without those that stand for the other fields. Treat the names as hostile: one may be `__proto__`. */
  readonly headers: Readonly<Record<string, string>>;
  /** Where the protocol has no place for it, it travels as the header {@link KEY_HEADER}. */
  readonly key?: string | undefined;
  /** A received key that is not UTF-8, as it came. A copy of the message carries it, to be sent in place of `key`. */
  readonly keyBytes?: Uint8Array | undefined;
  /** Where the protocol has no place for it, it travels as the header {@link ID_HEADER}. */
  readonly id?: string | undefined;
  /** Bytes, because a foreign id goes back exactly as it came. */
  readonly correlationId?: Uint8Array | undefined;
  /**
   * Going out: the `pattern` of one of this connection's `'inbox'` consumers; the adapter writes the address that
   * reaches it. Coming in: the sender's address, in any form that the adapter takes back as a reply's `channel`.
   */
  readonly replyTo?: string | undefined;
  /**
   * The payload is `null`. Going out, `body` holds that as JSON, for brokers that have no tombstones. Coming in,
   * `body` is ignored.
   */
  readonly tombstone?: boolean | undefined;
}

/** Carries a packet's `id` where the protocol has no place for it. */
export const ID_HEADER = 'message-id';
/** Carries a packet's `key` where the protocol has no place for it. */
export const KEY_HEADER = 'message-key';

/** A packet to send, with how to send it. */
export interface OutgoingPacket extends Packet {
  /**
   * - `'event'`: that nobody listens is no failure.
   * - `'request'`: rejects with `NO_RESPONDER` where the broker can tell that nobody listens.
   * - `'reply'`: `channel` is a request's `replyTo`. A stranger wrote that and the core has not checked it, so
   *   refuse with `INVALID_CHANNEL` what would harm the connection. That the requester has gone is no failure.
   */
  readonly kind: 'event' | 'request' | 'reply';
  /** False for `'at-most-once'`. */
  readonly confirm: boolean;
  /** The application gave bytes, not text or JSON. For adapters without `headers`, which get no `contentType`. */
  readonly binary?: boolean | undefined;
  readonly retain?: boolean | undefined;
  /** Whole milliseconds, at least 1. Set only with the `ttl` capability. */
  readonly ttl?: number | undefined;
}

/** What the core wants to receive, and how. */
export interface ConsumerSpec {
  /**
   * - `'subscriber'`: an application's subscription.
   * - `'responder'`: takes requests. Its `group`, if any, is transient: it starts at new messages when its first
   *   member joins, and the broker keeps nothing for it once the last has gone.
   * - `'inbox'`: takes the replies sent to `pattern`, a concrete channel that requests will give as `replyTo`. It
   *   may be given other buses' replies too; the core goes by `correlationId`.
   * - `'control'`: takes the cancellations and credits meant for a responder. An adapter that cannot have one
   *   rejects with `UNSUPPORTED`, and the responder goes without. A duplicate does no harm.
   *
   * The core acknowledges `'inbox'` and `'control'` deliveries at once, so they need no flow control.
   */
  readonly role: 'subscriber' | 'responder' | 'inbox' | 'control';
  readonly pattern: string;
  /**
   * Consumers with the same `group` and `pattern` share the messages; the same name with another pattern is
   * another queue. It matches `[A-Za-z0-9_.-]{1,100}`. Without it, nothing need outlive the consumer.
   */
  readonly group?: string | undefined;
  /** Only one member of the group gets messages at a time. */
  readonly exclusive: boolean;
  /** Where a consumer without a group, or a group that is new, starts. */
  readonly from: 'latest' | 'earliest';
  /** The most deliveries that may be unsettled at once; the rest stay in the broker. Holds in every mode. */
  readonly prefetch: number;
  /** False for `'at-most-once'`: the broker may forget a message as it sends it. The core still calls `ack`. */
  readonly acknowledge: boolean;
  /** The application settles by hand, and may wait for `prefetch` deliveries first: keep none of it in reserve. */
  readonly manual?: boolean | undefined;
  /**
   * The same object each time the core restores this consumer on a new connection. An adapter may note here what
   * it needs to carry on from where it was, such as its position in a log.
   */
  readonly memo: Record<string, unknown>;
}

/** The core's end of a consumer. Its methods never throw. */
export interface Receiver {
  /** Takes the next message, in the broker's order. It may settle the delivery before it returns. */
  deliver(delivery: Delivery): void;
  /**
   * Says that this consumer died while the connection lives: its queue was deleted, say. The adapter has freed
   * what it held. The core calls `consume` again, with back-off, and does not call this consumer's `close`.
   */
  lost(cause: unknown): void;
}

/**
 * One received message. The core settles it at most once, in any order relative to others, and perhaps after its
 * consumer has gone: then settling must do nothing, and above all must not hit another message. Neither method throws.
 */
export interface Delivery {
  readonly packet: Packet;
  /** How often the broker is known to have delivered it before. */
  readonly redeliveries?: number | undefined;
  /** The client library's own object, for `message.native`. */
  readonly native?: unknown;
  /** The core has finished with it. Where acknowledgements are cumulative, pass on only the finished prefix. */
  ack(): void;
  /** Hands it back for any member to take. Leave it out if the broker cannot; the core then redelivers it locally. */
  requeue?(): void;
}

/** The adapter's end of a consumer. */
export interface Consumer {
  /**
   * Resolves when no more deliveries will come. Settling still works afterwards. With `drain`, the core goes on
   * handling deliveries meanwhile: pass on first, as far as the broker allows, whatever it holds for this consumer
   * alone and would otherwise drop.
   */
  stop(drain: boolean): Promise<void>;
  /**
   * Makes sure that the broker has the acknowledgements given so far, and leaves. A group gets back what is
   * unsettled. Called once, after `stop`, though not always after `stop` has resolved.
   */
  close(): Promise<void>;
}
