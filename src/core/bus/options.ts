import type { Credentials, TlsOptions } from '../adapter/contract.js';
import type { BackoffOptions } from '../async/backoff.js';
import type { Params } from '../channels/typed-channel.js';
import type { Codec } from '../codecs/codecs.js';
import type { Logger } from '../errors/reporter.js';
import type { Message } from './message.js';
import type { Outbox } from './outbox/store.js';

export type { BackoffOptions };

/** The options of `connect`, which hold on every broker. */
export interface ConnectOptions {
  /** Names this client to the broker. On MQTT, a stable one lets groups outlive the process. Default: random. */
  clientId?: string;
  tls?: TlsOptions;
  /** Used in place of the URL's. A function is called again for every connection. */
  credentials?: Credentials | (() => Credentials | Promise<Credentials>);
  /** How long one attempt to connect may take. Default: 10 s. */
  connectTimeout?: number;
  /** Default: for ever, with delays from 100 ms to 5 s, less up to half as jitter. */
  reconnect?: boolean | BackoffOptions;
  codecs?: readonly Codec[];
  /**
   * How to read JSON integers beyond 2^53, which a number would round. With `'bigint'`, a bigint is also written as a
   * JSON number. Default: as a number, with one warning for each channel.
   */
  bigIntegers?: 'bigint' | 'string';
  /** Default: warnings and errors on stderr. */
  logger?: Logger;
  /** The largest body to send or hand to a handler. Default: 16 MiB. */
  maxMessageBytes?: number;
  /** How many publishes may await the broker, and how many requests their reply. Default: 100,000 of each. */
  maxPending?: number;
  /** Stores publishes until the broker has them, and lets `connect` succeed while it is down. The bus closes it. */
  outbox?: Outbox;
}

/** Whether a message may be repeated so that it is not lost, or lost so that it is not repeated. */
export type DeliveryMode = 'at-least-once' | 'at-most-once';

/** The options of `bus.publish`. */
export interface PublishOptions {
  headers?: Readonly<Record<string, string>>;
  /** Messages with one key stay in order. */
  key?: string;
  /** What `dedupe` goes by. Default: a unique one. */
  id?: string;
  /** Picks the codec. Default: by the type of the data. */
  contentType?: string;
  /** Default: `'at-least-once'`, which resolves when the broker has confirmed. */
  delivery?: DeliveryMode;
  /** Keeps this as the channel's last message, for later subscribers. An empty one clears it. */
  retain?: boolean;
  /** The broker drops the message if it is still undelivered after this long. */
  ttl?: number;
  /** How long to wait for the connection and the confirmation. Default: 30 s. */
  timeout?: number;
  signal?: AbortSignal;
}

/** The options of `bus.request`. */
export interface RequestOptions extends Omit<PublishOptions, 'retain'> {
  /** How long the request and its replies may take in all. Default: 15 s. */
  timeout?: number;
  /** The channel for replies, where the responder or the broker's rules need a particular one. */
  replyTo?: string;
  /** Default: a unique one. */
  correlationId?: string;
}

/** The options of `bus.requestMany`. */
export interface RequestManyOptions extends RequestOptions {
  /** Ends the stream after this many replies. */
  count?: number;
}

/** Remembers the ids of handled messages, perhaps in a database that a group's members share. */
export interface DedupeStore {
  has(id: string): boolean | Promise<boolean>;
  add(id: string): unknown;
  /**
   * Reserves an id in one atomic step, so that two workers never both run it. False if it is claimed or has been added.
   * A claim should expire, in case its worker dies: a message whose id is claimed waits until it is added or free.
   */
  claim?(id: string): boolean | Promise<boolean>;
  /** Gives up a claim whose handler did not succeed. Needed with `claim`. */
  release?(id: string): unknown;
}

/** The options of `bus.subscribe` and `bus.stream`. */
export interface SubscribeOptions<Data = unknown, P = Params> {
  /** Members of a group share the messages, and the broker keeps them while all are away. */
  group?: string;
  /** Keeps one member of the group active, with failover. */
  exclusive?: boolean;
  /** Where a subscription or a new group starts. Default: `'latest'`. */
  from?: 'latest' | 'earliest';
  /** An OSGi filter on the payload's fields, or a predicate. What it rejects is acknowledged and skipped. */
  filter?: string | ((message: Message<Data, P>) => boolean);
  /** How many messages are handled at once. Those with one `key` stay in order. Default: 1. */
  concurrency?: number;
  /** How many unacknowledged messages may be in memory. Default: 100, or twice `concurrency` if that is more. */
  prefetch?: number;
  /** With `'manual'`, the handler calls `message.ack()` or `nack()`, now or later. Default: `'auto'`. */
  ack?: 'auto' | 'manual';
  /** Default: 3 attempts, 100 ms apart and doubling, up to 30 s. `false` is one attempt. */
  retry?: false | BackoffOptions;
  /** Where a message goes when its attempts are used up. Default: `dead-letter/<group>`, or nowhere without a group. */
  deadLetter?: string | false;
  /**
   * A message that the broker has delivered this often without an outcome is given up before the handler sees it again,
   * since it may be what kills the worker. `prefetch` then defaults to `concurrency`, so that no other shares its count.
   */
  maxDeliveries?: number;
  /** Skips a message whose `id` was handled before: among the last `window` ids (10,000), or in your `store`. */
  dedupe?: boolean | { window?: number; store?: DedupeStore };
  /** With `'at-most-once'` the broker does not deliver a message again, and by default a handler is not retried. */
  delivery?: DeliveryMode;
  /** Closes the subscription. */
  signal?: AbortSignal;
}

/** The options of `bus.respond`. */
export interface RespondOptions {
  /** Answers every request, instead of sharing them with the channel's other responders. */
  broadcast?: boolean;
  /** How many requests are handled at once. Default: 100. */
  concurrency?: number;
  /** Closes the responder. */
  signal?: AbortSignal;
}

/** The options of every `close`. */
export interface CloseOptions {
  /** How long to wait for work in flight. Default: 10 s. */
  timeout?: number;
}
