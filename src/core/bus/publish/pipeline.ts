import { copyHeaders } from '../../adapter/headers.js';
import { Mutex } from '../../async/mutex.js';
import { Condition, isPromiseLike } from '../../async/waiting.js';
import { validate } from '../../channels/standard-schema.js';
import { type ChannelLike, isTyped } from '../../channels/typed-channel.js';
import { quote } from '../../errors/text.js';
import type { BusContext } from '../context.js';
import type { OutgoingMessage } from '../middleware.js';
import type { PublishOptions } from '../options.js';
import { validateMetadata } from './metadata.js';
import { completePacket, type MutablePacket } from './packet.js';

type Send = (packet: MutablePacket) => Promise<void>;

/** Takes what the application sends through its schema, the middleware and the codecs. */
export class PublishPipeline {
  /** Holds when no message is waiting for a schema or for middleware. */
  readonly idle = new Condition(() => !this.#order.locked && this.#inMiddleware === 0);
  readonly #context: BusContext;
  /** Locked while an asynchronous schema is at work, so that no later message overtakes. */
  readonly #order = new Mutex();
  #inMiddleware = 0;

  constructor(context: BusContext) {
    this.#context = context;
  }

  /**
   * Calls `send` with the packet, at once unless a schema or middleware is asynchronous. It may throw or reject.
   *
   * @param target The channel as the application gave it, with its schemas if it is typed.
   * @param channel Where the message goes: for a reply, the requester's address.
   * @param passedOn The data is only being passed on, so a bigint is written whatever the option `bigIntegers` says.
   */
  run(
    kind: OutgoingMessage['kind'],
    target: ChannelLike,
    channel: string,
    data: unknown,
    options: PublishOptions,
    send: Send,
    passedOn = false,
  ): Promise<void> {
    const { connection, nextId } = this.#context;
    connection.requireForPublish(options);
    const typed = isTyped(target) ? target : undefined;
    const isReply = kind === 'reply';
    const message: OutgoingMessage = {
      kind,
      channel,
      template: isReply ? undefined : typed?.template,
      data,
      headers: copyHeaders(options.headers),
      key: options.key,
      id: options.id ?? (connection.capabilities.headers && !isReply ? nextId() : undefined),
      contentType: options.contentType,
    };
    const schema = isReply ? typed?.reply : typed?.data;
    const checked = schema && validate(schema, data, () => (isReply ? 'The reply' : `The data for ${quote(channel)}`));
    if (!this.#order.locked && !isPromiseLike(checked)) return this.#runMiddleware(message, options, send, passedOn);

    // Its rejection is thrown below, but perhaps too late to count as handled.
    Promise.resolve(checked).catch(() => {});
    // The result is boxed, so that the lock is released when the message is sent and not when it is confirmed.
    return this.#order
      .run(() => Promise.resolve(checked).then(() => ({ sent: this.#runMiddleware(message, options, send, passedOn) })))
      .finally(() => this.idle.check())
      .then(({ sent }) => sent);
  }

  #runMiddleware(message: OutgoingMessage, options: PublishOptions, send: Send, passedOn: boolean): Promise<void> {
    const { outgoing } = this.#context.middleware;
    if (outgoing.empty) return send(this.#encode(message, options, passedOn));
    let counted = true;
    const release = (): void => {
      if (counted) this.#inMiddleware--;
      counted = false;
      this.idle.check();
    };
    this.#inMiddleware++;
    const last = (): Promise<void> => {
      const sent = send(this.#encode(message, options, passedOn));
      release();
      return sent;
    };
    return outgoing.run(message, last, undefined).finally(release);
  }

  #encode(message: OutgoingMessage, options: PublishOptions, passedOn: boolean): MutablePacket {
    const { connection, codecs } = this.#context;
    const { capabilities } = connection;
    const { kind, channel, data, headers, key, id } = message;
    if (
      !capabilities.headers &&
      (Object.keys(headers).length > 0 || (key ?? id ?? message.contentType) !== undefined)
    ) {
      connection.require('headers', 'headers, "key", "id" or "contentType"', 'Put them in the payload');
    }
    validateMetadata(message);
    const { body, contentType } = codecs.encode(channel, data, message.contentType, passedOn);
    this.#context.checkSize(channel, body);
    const tombstone = data === null && message.contentType === undefined;
    const confirm = options.delivery !== 'at-most-once';
    const { retain } = options;
    const ttl = options.ttl === undefined ? undefined : Math.ceil(options.ttl);
    const packet = { kind, channel, body, contentType, headers, key, id, tombstone, confirm, retain, ttl };
    return completePacket(packet, capabilities);
  }
}
