import type { Adapter, Connection } from '../adapter/contract.js';
import { TimerHeap } from '../async/timer-heap.js';
import { onAbort } from '../async/waiting.js';
import { Codecs } from '../codecs/codecs.js';
import { MessagingError } from '../errors/messaging-error.js';
import { Reporter } from '../errors/reporter.js';
import { quote } from '../errors/text.js';
import { idSource } from '../ids/random-id.js';
import { Addresses } from './channel-resolver.js';
import { Link } from './connection/reconnecting-connection.js';
import { SETUP_TIMEOUT } from './connection/reconnecting-consumer.js';
import { MiddlewareStack } from './middleware.js';
import type { ConnectOptions } from './options.js';
import { Sender } from './publish/send-queue.js';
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
export interface Backlog {
  readonly busy: boolean;
  /** It never rejects. */
  drained(): Promise<void>;
}

/** The parts of one bus that its publishers, subscribers, requesters and responders share. */
export class Core {
  readonly reporter: Reporter;
  readonly link: Link;
  readonly sender: Sender;
  readonly inboxes: Inboxes;
  readonly addresses: Addresses;
  readonly codecs: Codecs;
  readonly maxPending: number;
  readonly deadlines = new TimerHeap();
  readonly middleware = new MiddlewareStack();
  readonly backlogs = new Set<Backlog>();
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
    this.link = new Link(adapter, options, this.reporter);
    this.sender = new Sender(this.link, this.deadlines, this.maxPending);
    this.inboxes = new Inboxes(this);
    this.addresses = new Addresses(this.link);
    this.codecs = new Codecs(options.codecs);
  }

  /** Runs `work` when there is a connection, and again if that fails it, but not for ever. */
  async setUp(work: (connection: Connection) => Promise<void>, signal?: AbortSignal): Promise<void> {
    const limit = new AbortController();
    const text = `${this.link.adapter.url} did not answer within ${SETUP_TIMEOUT} ms. Check that the broker is running.`;
    const timer = setTimeout(() => limit.abort(new MessagingError('TIMEOUT', text)), SETUP_TIMEOUT);
    const forget = signal && onAbort(signal, () => limit.abort(signal.reason));
    try {
      await this.link.persist(work, limit.signal);
    } finally {
      clearTimeout(timer);
      forget?.();
    }
  }

  /** Waits for the first connection, which tells what the broker can do. Only a bus with an outbox starts without. */
  meetBroker(signal?: AbortSignal): Promise<void> {
    return this.setUp(async () => {}, signal);
  }

  /** Throws `TOO_LARGE` for a body beyond `maxMessageBytes`. */
  checkSize(channel: string, body: Uint8Array): void {
    const limit = this.link.maxMessageBytes;
    if (body.byteLength <= limit) return;
    const text = `The message on ${quote(channel)} has ${body.byteLength} bytes, and the limit is ${limit}.`;
    throw new MessagingError('TOO_LARGE', `${text} Make it smaller, or raise "maxMessageBytes".`);
  }
}
