import type { Packet } from '../../../core/adapter/contract.js';
import { fromUtf8, toUtf8 } from '../../../core/codecs/utf8.js';
import { quote } from '../../../core/errors/text.js';
import { REPLY_PREFIX, REQUEST_HEADER, REQUEST_TIMEOUT, readReplyMetadata } from '../../../core/extension.js';
import { goingAway, Refusal } from '../../refusal.js';
import type { Session } from '../../session/session.js';
import { openTap } from '../../session/taps.js';
import { Fault } from './faults.js';
import type { Line } from './line.js';
import { type Content, decode, encode } from './payloads.js';

const INBOX = `${REPLY_PREFIX}wamp`;

/** How a call ends. Exactly one is called, and `fail` after a `succeed` that throws. */
export interface Outcome {
  succeed(result: Content): void;
  fail(fault: Fault): void;
}

/** One WAMP client's calls, as requests on the bus. The session's `maxRequests` bounds them. */
export class Caller {
  readonly #line: Line;
  readonly #session: Session;
  readonly #waiting = new Map<string, { outcome: Outcome; channel: string; timer: NodeJS.Timeout }>();
  /** Opened by the first call: the broker may allow a gateway events and no replies. */
  #inbox: Promise<void> | undefined;
  #open = false;
  #latestId = 0;

  constructor(line: Line, session: Session) {
    this.#line = line;
    this.#session = session;
  }

  /** Resolves when the request is sent. It does not wait for the result, which may need this client's next message. */
  async call(channel: string, content: Content, outcome: Outcome, given?: number): Promise<void> {
    const timeout = given ?? this.#line.options.callTimeout ?? REQUEST_TIMEOUT;
    const id = String(++this.#latestId);
    const timer = setTimeout(() => {
      this.#fail(id, new Refusal('TIMEOUT', `The call of ${quote(channel)} was not answered within ${timeout} ms.`));
    }, timeout);
    this.#waiting.set(id, { outcome, channel, timer });
    try {
      const packet = encode(this.#line.gate.extension.codecs, channel, content);
      if (!this.#open) await this.#line.first(this.#openInbox());
      if (!this.#waiting.has(id)) return;
      const { confirms, ttl } = this.#session.capabilities;
      await this.#session.send({
        ...packet,
        kind: 'request',
        headers: { ...packet.headers, [REQUEST_HEADER]: JSON.stringify({ id, timeout }) },
        correlationId: toUtf8(id),
        replyTo: INBOX,
        confirm: confirms,
        ttl: ttl ? Math.ceil(timeout) : undefined,
      });
    } catch (cause) {
      this.#fail(id, cause);
    }
  }

  end(): void {
    this.#failAll(goingAway());
  }

  #openInbox(): Promise<void> {
    this.#inbox ??= openTap(
      this.#session,
      { role: 'inbox', pattern: INBOX },
      {
        deliver: ({ packet }) => this.#answer(packet),
        lost: (refusal) => {
          this.#open = false;
          this.#failAll(refusal);
        },
      },
    )
      .then((tap) => {
        this.#open = true;
        tap.start();
      })
      .finally(() => {
        this.#inbox = undefined;
      });
    return this.#inbox;
  }

  #answer(reply: Packet): void {
    const id = fromUtf8(reply.correlationId as Uint8Array);
    const call = this.#waiting.get(id);
    if (!call) return;
    try {
      if (readReplyMetadata(reply)?.status === 'error') throw Fault.ofResponder(reply);
      call.outcome.succeed(decode(this.#line.gate.extension.codecs, { ...reply, channel: call.channel }));
      this.#take(id);
    } catch (cause) {
      this.#fail(id, cause);
    }
  }

  #failAll(refusal: Refusal): void {
    for (const id of this.#waiting.keys()) this.#fail(id, refusal);
  }

  #fail(id: string, cause: unknown): void {
    const outcome = this.#take(id);
    try {
      outcome?.fail(Fault.from(cause));
    } catch (second) {
      // A responder's error may itself have no JSON form.
      if (second instanceof Refusal) outcome?.fail(Fault.from(second));
      else this.#line.socket.fail(second);
    }
  }

  #take(id: string): Outcome | undefined {
    const call = this.#waiting.get(id);
    clearTimeout(call?.timer);
    this.#waiting.delete(id);
    return call?.outcome;
  }
}
