import type { Delivery } from '../../adapter/contract.js';
import { Roster } from '../../async/roster.js';
import { fromUtf8 } from '../../codecs/utf8.js';
import { MessagingError } from '../../errors/messaging-error.js';
import { quote } from '../../errors/text.js';
import { type ConsumerHost, defaultConsumerSpec, ReconnectingConsumer } from '../connection/reconnecting-consumer.js';

export interface ReplyListener {
  reply(delivery: Delivery): void;
  /** Replies sent from now until the inbox is back will not arrive. */
  interrupted(error: MessagingError): void;
}

/** A channel on which this bus takes replies, sorted by correlation id. */
export class Inbox {
  readonly channel: string;
  /** The broker refused it, so it is of no further use. */
  failed = false;
  readonly #consumer: ReconnectingConsumer;
  readonly #opened: Promise<void>;
  readonly #listeners = new Roster<string, ReplyListener>();

  constructor(host: ConsumerHost, channel: string) {
    this.channel = channel;
    this.#consumer = new ReconnectingConsumer(host, defaultConsumerSpec('inbox', channel), {
      deliver: (delivery) => {
        delivery.ack();
        const { correlationId } = delivery.packet;
        if (correlationId) this.#listeners.get(fromUtf8(correlationId))?.reply(delivery);
      },
      interrupted: (error) => {
        for (const listener of this.#listeners.toArray()) listener.interrupted(error);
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

  get size(): number {
    return this.#listeners.size;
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

  forget(correlationId: string): void {
    this.#listeners.delete(correlationId);
  }

  async close(): Promise<void> {
    await this.#consumer.stop(false);
    await this.#consumer.close();
  }
}
