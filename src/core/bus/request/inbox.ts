import type { Delivery } from '../../adapter/contract.js';
import { Roster } from '../../async/roster.js';
import { fromUtf8 } from '../../codecs/utf8.js';
import { MessagingError } from '../../errors/messaging-error.js';
import { quote } from '../../errors/text.js';
import { randomId } from '../../ids/random-id.js';
import { type ConsumerHost, consumerSpec, ReconnectingConsumer } from '../connection/reconnecting-consumer.js';
import { REPLY_PREFIX } from './protocol.js';

/** Inboxes on channels that users chose stay open between requests, but only this many. */
const MAX_IDLE = 16;

export interface ReplyListener {
  reply?(delivery: Delivery): void;
  /** Replies sent from now until the inbox is restored will not arrive. */
  interrupted?(error: MessagingError): void;
}

/** What a requester may do with an inbox. Only the bus closes one. */
export type ReplyInbox = Pick<Inbox, 'channel' | 'active' | 'ready' | 'listen' | 'unlisten'>;

/** A channel on which this bus takes replies, and passes each to the listener for its correlation id. */
class Inbox {
  readonly channel: string;
  /** The broker refused it, so it is of no further use. */
  failed = false;
  readonly #consumer: ReconnectingConsumer;
  readonly #opened: Promise<void>;
  readonly #listeners = new Roster<string, ReplyListener>();

  constructor(host: ConsumerHost, channel: string) {
    this.channel = channel;
    this.#consumer = new ReconnectingConsumer(host, consumerSpec({ role: 'inbox', pattern: channel }), {
      deliver: (delivery) => {
        delivery.ack();
        const { correlationId } = delivery.packet;
        if (correlationId) this.#listeners.get(fromUtf8(correlationId))?.reply?.(delivery);
        else if (!this.idle) {
          const text =
            "A reply came without a correlation id, and is dropped. Its responder must return the request's.";
          host.reporter.warn(text, { dropped: 1 });
        }
      },
      interrupted: (error) => {
        for (const listener of this.#listeners.toArray()) listener.interrupted?.(error);
      },
    });
    this.#opened = this.#consumer.open();
    this.#opened.catch(() => {
      this.failed = true;
    });
  }

  /** Whether a reply sent now would arrive. */
  get active(): boolean {
    return this.#consumer.active;
  }

  get idle(): boolean {
    return this.#listeners.size === 0;
  }

  async ready(): Promise<void> {
    await this.#opened;
    await this.#consumer.ready();
  }

  listen(correlationId: string, listener: ReplyListener): void {
    if (this.#listeners.has(correlationId)) {
      const text = `A request with the correlationId ${quote(correlationId)} is still waiting. Give each its own.`;
      throw new MessagingError('INVALID_OPTION', text);
    }
    this.#listeners.set(correlationId, listener);
  }

  unlisten(correlationId: string): void {
    this.#listeners.delete(correlationId);
  }

  close(): Promise<void> {
    return this.#consumer.close();
  }
}

/** A bus's inboxes: its own, opened by its first request, and those that `replyTo` asks for. */
export class Inboxes {
  readonly #host: ConsumerHost;
  readonly #own = REPLY_PREFIX + randomId();
  readonly #open = new Map<string, Inbox>();

  constructor(host: ConsumerHost) {
    this.#host = host;
  }

  /** Listen on the result in the same tick: an inbox without listeners may be closed to make room. */
  get(channel = this.#own): ReplyInbox {
    const existing = this.#open.get(channel);
    if (existing && !existing.failed) return existing;
    const idle = [...this.#open.values()].filter((inbox) => inbox.idle && inbox.channel !== this.#own);
    for (const inbox of idle.slice(0, -MAX_IDLE)) {
      this.#open.delete(inbox.channel);
      void inbox.close();
    }
    const inbox = new Inbox(this.#host, channel);
    this.#open.set(channel, inbox);
    return inbox;
  }

  async close(): Promise<void> {
    await Promise.all([...this.#open.values()].map((inbox) => inbox.close()));
  }
}
