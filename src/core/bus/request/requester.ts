import { Roster } from '../../async/roster.js';
import { Condition } from '../../async/waiting.js';
import type { ChannelLike } from '../../channels/typed-channel.js';
import { MessagingError } from '../../errors/messaging-error.js';
import { quote } from '../../errors/text.js';
import type { Core } from '../context.js';
import type { Message } from '../message.js';
import type { RequestOptions } from '../options.js';
import type { Composer } from '../publish/pipeline.js';
import { Exchange, type ExchangeHost } from './pending-request.js';
import { readReplyTerms } from './protocol.js';

/** The requests of one bus. */
export class Requester implements ExchangeHost {
  readonly core: Core;
  readonly composer: Composer;
  readonly idle = new Condition(() => this.pending === 0);
  readonly #exchanges = new Roster<string, Exchange>();

  constructor(core: Core, composer: Composer) {
    this.core = core;
    this.composer = composer;
  }

  get pending(): number {
    return this.#exchanges.size;
  }

  /** Resolves with the first reply. */
  request(target: ChannelLike, data: unknown, options: RequestOptions): Promise<Message> {
    return new Promise((resolve, reject) => {
      const exchange: Exchange = new Exchange(this, target, data, options, {
        reply: (delivery) => {
          if (readReplyTerms(delivery.packet)?.status === 'error') {
            reject(exchange.remoteError(delivery));
            exchange.end(false);
            return;
          }
          // Until middleware has let a reply through, the deadline and the signal still count.
          const accept = (reply: Message | undefined): unknown => reply && exchange.end(false) && resolve(reply);
          const refuse = (error: unknown): unknown => exchange.end(false) && reject(error);
          try {
            const reply = exchange.read(delivery);
            if (reply instanceof Promise) reply.then(accept, refuse);
            else accept(reply);
          } catch (error) {
            refuse(error);
          }
        },
        fail: reject,
        expire: reject,
      });
    });
  }

  enter(exchange: Exchange): void {
    if (this.pending >= this.core.maxPending) {
      const text = `Cannot ask on ${quote(exchange.channel)}: ${this.pending} requests already wait for a reply.`;
      throw new MessagingError('OVERFLOW', `${text} Await them, or raise "maxPending".`);
    }
    this.#exchanges.set(exchange.id, exchange);
  }

  leave(exchange: Exchange): void {
    this.#exchanges.delete(exchange.id);
    this.idle.check();
  }

  failAll(reason: MessagingError): void {
    for (const exchange of this.#exchanges.toArray()) exchange.fail(reason);
  }
}
