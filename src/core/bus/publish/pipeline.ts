import type { OutgoingPacket } from '../../adapter/contract.js';
import { copyHeaders } from '../../adapter/headers.js';
import { Condition, isPromiseLike } from '../../async/waiting.js';
import { type Schema, validate } from '../../channels/standard-schema.js';
import { BYTES_TYPE } from '../../codecs/content-type.js';
import { quote } from '../../errors/text.js';
import type { BusContext } from '../context.js';
import type { OutgoingMessage } from '../middleware.js';
import type { PublishOptions } from '../options.js';
import { validateMetadata } from '../reserved-headers.js';

/** Something to send, as the application gave it. */
export interface Draft {
  readonly kind: OutgoingPacket['kind'];
  readonly channel: string;
  readonly template?: string | undefined;
  readonly data: unknown;
  readonly schema?: Schema | undefined;
  readonly options: PublishOptions;
}

/** A packet that its sender may still complete. */
export type OpenPacket = { -readonly [Field in keyof OutgoingPacket]: OutgoingPacket[Field] } & {
  headers: Record<string, string>;
};

type Dispatch = (packet: OpenPacket) => Promise<void>;

/** Takes what the application sends through its schema, the middleware and the codecs. */
export class PublishPipeline {
  /** Holds when no message is with a schema or middleware. */
  readonly idle = new Condition(() => this.#validating + this.#wrapped === 0);
  readonly #context: BusContext;
  /** Set while an asynchronous schema is at work: later messages wait, so that none overtakes. */
  #turn: Promise<unknown> | undefined;
  #validating = 0;
  #wrapped = 0;

  constructor(context: BusContext) {
    this.#context = context;
  }

  /** Calls `dispatch` with the packet, at once unless a schema or middleware is asynchronous. It may also throw. */
  compose(draft: Draft, dispatch: Dispatch): Promise<void> {
    this.#checkSupport(draft.options);
    const { schema, data, kind, channel } = draft;
    const subject = (): string => (kind === 'reply' ? 'The reply' : `The data for ${quote(channel)}`);
    const checked = schema && validate(schema, data, subject);
    if (!this.#turn && !isPromiseLike(checked)) return this.#wrap(draft, dispatch);

    const previous = this.#turn;
    // Boxed, so that the turn passes when the message is dispatched and not when it is confirmed.
    const dispatched = Promise.allSettled([checked, previous]).then(([outcome]) => {
      try {
        if (outcome.status === 'rejected') throw outcome.reason;
        return { done: this.#wrap(draft, dispatch) };
      } finally {
        if (--this.#validating === 0) this.#turn = undefined;
        this.idle.check();
      }
    });
    this.#validating++;
    this.#turn = dispatched.catch(() => {});
    return dispatched.then(({ done }) => done);
  }

  #checkSupport({ retain, ttl, delivery }: PublishOptions): void {
    const { connection } = this.#context;
    if (retain) connection.require('retain', 'the option "retain"');
    if (ttl !== undefined) connection.require('ttl', 'the option "ttl"');
    if (delivery === 'at-least-once') connection.require('confirms', 'at-least-once delivery');
  }

  #wrap({ kind, channel, template, data, options }: Draft, dispatch: Dispatch): Promise<void> {
    const { connection, middleware, nextId } = this.#context;
    const message: OutgoingMessage = {
      kind,
      channel,
      template,
      data,
      headers: copyHeaders(options.headers),
      key: options.key,
      id: options.id ?? (connection.capabilities.headers && kind !== 'reply' ? nextId() : undefined),
      contentType: options.contentType,
    };
    if (middleware.outgoing.empty) return dispatch(this.#encode(message, options));
    let held = true;
    const release = (): void => {
      if (held) this.#wrapped--;
      held = false;
      this.idle.check();
    };
    this.#wrapped++;
    const last = (): Promise<void> => {
      const sent = dispatch(this.#encode(message, options));
      release();
      return sent;
    };
    return middleware.outgoing.run(message, last, undefined).finally(release);
  }

  #encode(message: OutgoingMessage, options: PublishOptions): OpenPacket {
    const { connection, codecs } = this.#context;
    const { kind, channel, data, headers, key, id } = message;
    const labelled = connection.capabilities.headers;
    if (!labelled && (Object.keys(headers).length > 0 || (key ?? id ?? message.contentType) !== undefined)) {
      connection.require('headers', 'headers, "key", "id" or "contentType"', 'Put them in the payload');
    }
    validateMetadata(message);
    const { body, contentType } = codecs.encode(channel, data, message.contentType);
    this.#context.checkSize(channel, body);
    return {
      kind,
      channel,
      body,
      contentType: labelled ? contentType : undefined,
      headers,
      key,
      id,
      correlationId: undefined,
      replyTo: undefined,
      tombstone: data === null && message.contentType === undefined,
      confirm: connection.capabilities.confirms && options.delivery !== 'at-most-once',
      binary: contentType === BYTES_TYPE,
      retain: options.retain,
      ttl: options.ttl === undefined ? undefined : Math.ceil(options.ttl),
    };
  }
}
