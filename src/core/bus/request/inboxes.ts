import { randomId } from '../../ids/random-id.js';
import type { ConsumerHost } from '../connection/reconnecting-consumer.js';
import { Inbox } from './inbox.js';
import { REPLY_PREFIX } from './protocol.js';

/** Inboxes on channels that users chose stay open between requests, but only this many. */
const MAX_IDLE = 16;

/** A bus's inboxes: its own, opened by its first request, and those that `replyTo` asks for. */
export class Inboxes {
  readonly #host: ConsumerHost;
  readonly #own = REPLY_PREFIX + randomId();
  readonly #open = new Map<string, Inbox>();

  constructor(host: ConsumerHost) {
    this.#host = host;
  }

  /** Listen on the result before yielding: an inbox without listeners may be closed to make room. */
  get(channel = this.#own): Inbox {
    const known = this.#open.get(channel);
    if (known && !known.failed) return known;
    const idle = [...this.#open.values()].filter((inbox) => inbox.size === 0 && inbox.channel !== this.#own);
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
