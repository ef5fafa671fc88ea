import type { Packet } from '../../../core/adapter/contract.js';
import { fromUtf8, toUtf8 } from '../../../core/codecs/utf8.js';
import { quote } from '../../../core/errors/text.js';
import { REPLY_PREFIX, REQUEST_HEADER, REQUEST_TIMEOUT, readReplyMetadata } from '../../../core/extension.js';
import { ClientError, goingAway } from '../../client-error.js';
import { openPaused } from '../../session/paused-consumer.js';
import type { Session } from '../../session/session.js';
import type { WampConnection } from './connection.js';
import { WampError } from './errors.js';
import { type Content, decode, encode } from './payloads.js';

const INBOX = `${REPLY_PREFIX}wamp`;

/** Exactly one of these is called, except that `fail` is also called if `succeed` throws. */
export interface CallCallbacks {
  succeed(result: Content): void;
  fail(error: WampError): void;
}

/** One WAMP client's calls, as requests on the bus. The session's `maxRequests` bounds them. */
export class Caller {
  readonly #connection: WampConnection;
  readonly #session: Session;
  readonly #pending = new Map<string, { callbacks: CallCallbacks; channel: string; timer: NodeJS.Timeout }>();
  /** Opened only by the first call, since the broker may allow the gateway events but not replies. */
  #inbox: Promise<void> | undefined;
  #open = false;
  #latestId = 0;

  constructor(connection: WampConnection, session: Session) {
    this.#connection = connection;
    this.#session = session;
  }

  /** Resolves when the request is sent. It does not wait for the result, which may need this client's next message. */
  async call(channel: string, content: Content, callbacks: CallCallbacks, given?: number): Promise<void> {
    const timeout = given ?? this.#connection.options.callTimeout ?? REQUEST_TIMEOUT;
    const id = String(++this.#latestId);
    const timer = setTimeout(() => {
      const text = `The call of ${quote(channel)} was not answered within ${timeout} ms.`;
      this.#fail(id, new ClientError('TIMEOUT', text));
    }, timeout);
    this.#pending.set(id, { callbacks, channel, timer });
    try {
      const packet = encode(this.#connection, channel, content);
      if (!this.#open) await this.#connection.blockUntil(this.#openInbox());
      if (!this.#pending.has(id)) return;
      await this.#session.send({
        ...packet,
        kind: 'request',
        headers: { ...packet.headers, [REQUEST_HEADER]: JSON.stringify({ id, timeout }) },
        correlationId: toUtf8(id),
        replyTo: INBOX,
        ttl: this.#session.capabilities.ttl ? Math.ceil(timeout) : undefined,
      });
    } catch (cause) {
      this.#fail(id, cause);
    }
  }

  end(): void {
    this.#failAll(goingAway());
  }

  #openInbox(): Promise<void> {
    this.#inbox ??= openPaused(
      this.#session,
      { role: 'inbox', pattern: INBOX },
      {
        deliver: ({ packet }) => this.#onReply(packet),
        lost: (error) => {
          this.#open = false;
          this.#failAll(error);
        },
      },
    )
      .then((consumer) => {
        this.#open = true;
        consumer.start();
      })
      .finally(() => {
        this.#inbox = undefined;
      });
    return this.#inbox;
  }

  #onReply(reply: Packet): void {
    const id = fromUtf8(reply.correlationId as Uint8Array);
    const call = this.#pending.get(id);
    if (!call) return;
    try {
      if (readReplyMetadata(reply)?.status === 'error') throw WampError.fromReply(reply);
      call.callbacks.succeed(decode(this.#connection, { ...reply, channel: call.channel }));
      this.#take(id);
    } catch (cause) {
      this.#fail(id, cause);
    }
  }

  #failAll(error: ClientError): void {
    for (const id of this.#pending.keys()) this.#fail(id, error);
  }

  #fail(id: string, cause: unknown): void {
    const callbacks = this.#take(id);
    try {
      callbacks?.fail(WampError.from(cause));
    } catch (second) {
      // A responder's error may itself have no JSON form.
      if (second instanceof ClientError) callbacks?.fail(WampError.from(second));
      else this.#connection.socket.fail(second);
    }
  }

  #take(id: string): CallCallbacks | undefined {
    const call = this.#pending.get(id);
    clearTimeout(call?.timer);
    this.#pending.delete(id);
    return call?.callbacks;
  }
}
