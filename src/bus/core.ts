import type { Adapter } from '../adapter/contract.js';
import { Codecs } from '../codecs/codecs.js';
import { MessagingError } from '../errors/messaging-error.js';
import { Reporter } from '../errors/reporter.js';
import { quote } from '../errors/text.js';
import { Addresses } from './addresses.js';
import { idSource } from './ids.js';
import { Inboxes } from './inboxes.js';
import { Link } from './link.js';
import { MiddlewareStack } from './middleware.js';
import type { ConnectOptions } from './options.js';
import { Sender } from './sender.js';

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
    this.sender = new Sender(this.link, this.maxPending);
    this.inboxes = new Inboxes(this);
    this.addresses = new Addresses(this.link);
    this.codecs = new Codecs(options.codecs);
  }

  /** Throws `TOO_LARGE` for a body beyond `maxMessageBytes`. */
  checkSize(channel: string, body: Uint8Array): void {
    const limit = this.link.maxMessageBytes;
    if (body.byteLength <= limit) return;
    const text = `The message on ${quote(channel)} has ${body.byteLength} bytes, and the limit is ${limit}.`;
    throw new MessagingError('TOO_LARGE', `${text} Make it smaller, or raise "maxMessageBytes".`);
  }
}
