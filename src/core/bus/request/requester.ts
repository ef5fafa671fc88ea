import { Roster } from '../../async/roster.js';
import { Condition } from '../../async/waiting.js';
import type { ChannelLike } from '../../channels/typed-channel.js';
import { MessagingError } from '../../errors/messaging-error.js';
import { quote } from '../../errors/text.js';
import type { BusContext } from '../context.js';
import type { Message } from '../message.js';
import type { RequestOptions } from '../options.js';
import type { PublishPipeline } from '../publish/pipeline.js';
import { PendingRequest, type RequestRegistry } from './pending-request.js';
import { readReplyMetadata } from './protocol.js';

/** The requests of one bus. */
export class Requester implements RequestRegistry {
  readonly context: BusContext;
  readonly pipeline: PublishPipeline;
  readonly idle = new Condition(() => this.pending === 0);
  readonly #requests = new Roster<string, PendingRequest>();

  constructor(context: BusContext, pipeline: PublishPipeline) {
    this.context = context;
    this.pipeline = pipeline;
  }

  get pending(): number {
    return this.#requests.size;
  }

  /** Resolves with the first reply. */
  request(target: ChannelLike, data: unknown, options: RequestOptions): Promise<Message> {
    return new Promise((resolve, reject) => {
      const request: PendingRequest = new PendingRequest(this, target, data, options, {
        reply: (delivery) => {
          if (readReplyMetadata(delivery.packet)?.status === 'error') {
            reject(request.remoteError(delivery));
            request.end(false);
            return;
          }
          // Until middleware has let a reply through, the deadline and the signal still count.
          const accept = (reply: Message | undefined): unknown => reply && request.end(false) && resolve(reply);
          const fail = (error: unknown): unknown => request.end(false) && reject(error);
          try {
            const reply = request.read(delivery);
            if (reply instanceof Promise) reply.then(accept, fail);
            else accept(reply);
          } catch (error) {
            fail(error);
          }
        },
        fail: reject,
        expire: reject,
      });
    });
  }

  add(request: PendingRequest): void {
    if (this.pending >= this.context.maxPending) {
      const text = `Cannot send a request on ${quote(request.channel)}: ${this.pending} requests already wait for a reply.`;
      throw new MessagingError('OVERFLOW', `${text} Await them, or raise "maxPending".`);
    }
    this.#requests.set(request.id, request);
  }

  delete(request: PendingRequest): void {
    this.#requests.delete(request.id);
    this.idle.check();
  }

  failAll(reason: MessagingError): void {
    for (const request of this.#requests.toArray()) request.fail(reason);
  }
}
