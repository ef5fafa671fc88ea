import type { Adapter, Connection } from '../adapter/contract.js';
import { TimerHeap } from '../async/timer-heap.js';
import { onAbort } from '../async/waiting.js';
import { Codecs } from '../codecs/codecs.js';
import { MessagingError } from '../errors/messaging-error.js';
import { Reporter } from '../errors/reporter.js';
import { quote } from '../errors/text.js';
import { idSource } from '../ids/random-id.js';
import { ChannelResolver } from './channel-resolver.js';
import { ReconnectingConnection } from './connection/reconnecting-connection.js';
import { SETUP_TIMEOUT } from './connection/reconnecting-consumer.js';
import { MiddlewareStack } from './middleware.js';
import type { ConnectOptions } from './options.js';
import { SendQueue } from './publish/send-queue.js';
import { Inboxes } from './request/inboxes.js';

/** Totals since the bus connected. */
export interface Counters {
  /** Publishes that resolved. */
  published: number;
  /** Messages and requests that arrived, once for each subscription that got them. */
  received: number;
  /** Those whose handler succeeded. */
  handled: number;
  retried: number;
  /** Those whose handler failed for good. */
  failed: number;
  deadLettered: number;
  reconnects: number;
}

/** Something with messages of its own still to publish, such as a bridge. Closing the bus waits for it. */
export interface Drainable {
  readonly busy: boolean;
  /** It never rejects. */
  drained(): Promise<void>;
}

/** The parts of one bus that its publishers, subscribers, requesters and responders share. */
export class BusContext {
  readonly reporter: Reporter;
  readonly connection: ReconnectingConnection;
  readonly sendQueue: SendQueue;
  readonly inboxes: Inboxes;
  readonly channels: ChannelResolver;
  readonly codecs: Codecs;
  readonly maxPending: number;
  readonly timers = new TimerHeap();
  readonly middleware = new MiddlewareStack();
  readonly drainables = new Set<Drainable>();
  readonly nextId = idSource();
  readonly counters: Counters = {
    published: 0,
    received: 0,
    handled: 0,
    retried: 0,
    failed: 0,
    deadLettered: 0,
    reconnects: 0,
  };

  constructor(adapter: Adapter, options: ConnectOptions) {
    this.maxPending = options.maxPending ?? 100_000;
    this.reporter = new Reporter(options.logger);
    this.connection = new ReconnectingConnection(adapter, options, this.reporter);
    this.sendQueue = new SendQueue(this.connection, this.timers, this.maxPending);
    this.inboxes = new Inboxes(this);
    this.channels = new ChannelResolver(this.connection);
    this.codecs = new Codecs(options.codecs);
  }

  /** Runs `work` when there is a connection, and again if that fails it, but not for ever. */
  async withConnection(work: (connection: Connection) => Promise<void>, signal?: AbortSignal): Promise<void> {
    const limit = new AbortController();
    const text = `${this.connection.adapter.url} did not answer within ${SETUP_TIMEOUT} ms. Check that the broker is running.`;
    const timer = setTimeout(() => limit.abort(new MessagingError('TIMEOUT', text)), SETUP_TIMEOUT);
    const forget = signal && onAbort(signal, () => limit.abort(signal.reason));
    try {
      await this.connection.retryOnReconnect(work, limit.signal);
    } finally {
      clearTimeout(timer);
      forget?.();
    }
  }

  /** Waits for the first connection, which tells what the broker can do. Only a bus with an outbox starts without. */
  ready(signal?: AbortSignal): Promise<void> {
    return this.withConnection(async () => {}, signal);
  }

  /** Throws `TOO_LARGE` for a body beyond `maxMessageBytes`. */
  checkSize(channel: string, body: Uint8Array): void {
    const limit = this.connection.maxMessageBytes;
    if (body.byteLength <= limit) return;
    const text = `The message on ${quote(channel)} has ${body.byteLength} bytes, and the limit is ${limit}.`;
    throw new MessagingError('TOO_LARGE', `${text} Make it smaller, or raise "maxMessageBytes".`);
  }
}
