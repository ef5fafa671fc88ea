import type { Adapter } from '../adapter/contract.js';
import { TimerHeap } from '../async/timer-heap.js';
import { Codecs } from '../codecs/codecs.js';
import type { Decompress } from '../codecs/content-encoding.js';
import { MessagingError } from '../errors/messaging-error.js';
import { Reporter } from '../errors/reporter.js';
import { quote } from '../errors/text.js';
import { idSource } from '../ids/random-id.js';
import type { Counters } from './bus.js';
import { ChannelResolver } from './channel-resolver.js';
import { ReconnectingConnection } from './connection/reconnecting-connection.js';
import { MiddlewareStack } from './middleware.js';
import type { ConnectOptions } from './options.js';
import { completePacket, type PacketInput } from './publish/packet.js';
import { SendQueue, UNBOUNDED } from './publish/send-queue.js';
import { Inboxes } from './request/inbox.js';

/** Something with messages of its own still to publish, such as a bridge. Closing the bus waits for it. */
export interface Drainable {
  /** While this holds, a bus that is closing still takes publishes. */
  readonly busy: boolean;
  /** It never rejects. */
  drained(): Promise<void>;
}

export interface SendOptions {
  readonly signal?: AbortSignal | undefined;
  /** No timeout and no `maxPending`: for a caller that bounds its own packets and must not give up on one. */
  readonly unbounded?: boolean | undefined;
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
  /** The reporter has the others. */
  readonly counters: Omit<Counters, keyof Reporter['counts']> = {
    published: 0,
    received: 0,
    handled: 0,
    retried: 0,
    failed: 0,
    deadLettered: 0,
    skipped: 0,
    reconnects: 0,
  };

  constructor(adapter: Adapter, options: ConnectOptions, decompress?: Decompress) {
    this.maxPending = options.maxPending ?? 100_000;
    this.reporter = new Reporter(options.logger);
    this.connection = new ReconnectingConnection(adapter, options, this.reporter);
    this.sendQueue = new SendQueue(this.connection, this.timers, this.maxPending);
    this.inboxes = new Inboxes(this);
    this.channels = new ChannelResolver(this.connection);
    this.codecs = new Codecs(options.codecs, {
      bigIntegers: options.bigIntegers,
      maxMessageBytes: this.connection.maxMessageBytes,
      decompress,
      reporter: this.reporter,
    });
  }

  /** Sends a packet that needs no schema, middleware or codec. Resolves when the broker has it. */
  sendPacket(packet: PacketInput, { signal, unbounded }: SendOptions = {}): Promise<void> {
    const complete = completePacket(packet, this.connection.capabilities);
    return this.sendQueue.send(complete, unbounded ? UNBOUNDED : undefined, signal);
  }

  /** Throws `TOO_LARGE` for a body beyond `maxMessageBytes`. */
  checkSize(channel: string, body: Uint8Array): void {
    const limit = this.connection.maxMessageBytes;
    if (body.byteLength <= limit) return;
    const text = `The message on ${quote(channel)} has ${body.byteLength} bytes, and the limit is ${limit}.`;
    throw new MessagingError('TOO_LARGE', `${text} Make it smaller, or raise "maxMessageBytes".`);
  }
}
