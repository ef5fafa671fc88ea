import type { ServerResponse } from 'node:http';
import type { ErrorCode } from '../../../core/errors/messaging-error.js';
import type { Dismissal, Gate, Visit, Visitor } from '../../access/gate.js';
import { adoptQueryToken } from '../../access/query.js';
import type { Refusal } from '../../refusal.js';
import type { ClientReceiver } from '../../session/grounds.js';
import type { ClientSpec } from '../../session/session.js';
import { openTap } from '../../session/taps.js';
import { Unsent } from '../../transport/unsent.js';
import { CLOSE_TIMEOUT } from '../../transport/upgrades.js';
import { HEARTBEAT, messageEvent, noticeEvent } from './events.js';
import { answer, askToRetry, beginStream } from './responses.js';

/** The refusals that trying again would not cure. */
const STATUSES: Partial<Record<ErrorCode, number>> = {
  AUTH: 403,
  INVALID_CHANNEL: 400,
  INVALID_OPTION: 400,
  UNSUPPORTED: 400,
  OVERFLOW: 429,
};

/** One response of server-sent events, from the request until either end closes it. */
export class EventStream implements Visitor {
  readonly maxBodyBytes = Number.POSITIVE_INFINITY;
  readonly gone: Promise<void>;
  readonly #gate: Gate;
  readonly #response: ServerResponse;
  readonly #address: string;
  readonly #visit: Visit;
  readonly #unsent: Unsent<string>;
  #heartbeat: NodeJS.Timeout | undefined;
  #ended = false;

  constructor(gate: Gate, response: ServerResponse) {
    this.#gate = gate;
    this.#response = response;
    this.#address = response.req.socket.remoteAddress ?? 'a client';
    this.#unsent = new Unsent(gate.settings, response, {
      write: (text) => response.write(text),
      cutOff: (reason) => this.cutOff(reason),
    });
    this.gone = new Promise<void>((resolve) => response.once('close', resolve)).then(() => this.#stop());
    this.#visit = gate.enter(this);
    // The application's limit on idle sockets is meant for its ordinary requests.
    response.setTimeout(0);
  }

  /** The response begins only when every subscription runs, so that `open` means what a resolved `subscribe` does. */
  async follow(patterns: readonly string[], from: ClientSpec['from']): Promise<void> {
    const response = this.#response;
    const { req: request } = response;
    adoptQueryToken(request);
    const session = await this.#visit.authenticate(request);
    if (!session) return this.#refuse(401, 'Not authenticated.');
    const position = request.headers['last-event-id']?.toString();
    const opening = patterns.map((pattern) =>
      openTap(session, { role: 'subscriber', pattern, from, position }, this.#receiver()),
    );
    const taps = await Promise.all(opening).catch(({ code, message }: Refusal) =>
      this.#refuse(STATUSES[code], message),
    );
    if (!taps || this.#ended) return;
    beginStream(response);
    this.#heartbeat = setInterval(
      () => this.#unsent.size === 0 && this.#send(HEARTBEAT),
      this.#gate.settings.heartbeat,
    );
    for (const tap of taps) tap.start();
  }

  notify(refusal: Refusal): void {
    if (this.#response.headersSent) this.#send(noticeEvent(refusal));
  }

  cutOff(reason: string): void {
    if (this.#ended) return;
    this.#gate.extension.reporter.log('warn', `The gateway cut off the client at ${this.#address}: ${reason}.`);
    this.#stop();
    this.#response.destroy();
  }

  dismiss(why: Dismissal): void {
    this.#end(why === 'closing' ? 'The gateway is closing.' : 'The gateway has lost its broker.');
  }

  #receiver(): ClientReceiver {
    return {
      deliver: (delivery) => {
        this.#send(messageEvent(delivery, this.#gate.extension.codecs));
        delivery.settlement?.ack();
      },
      lost: (refusal) => {
        this.notify(refusal);
        this.#end(refusal.message);
      },
    };
  }

  #send(text: string): void {
    if (!this.#ended) this.#unsent.push(text);
  }

  #refuse(status: number | undefined, text: string): void {
    if (!this.#ended) this.#gate.extension.reporter.log('info', `The gateway refused ${this.#address}: ${text}`);
    this.#end(text, status);
  }

  /** Without a status, the client is to come back. */
  #end(text: string, status?: number): void {
    if (this.#ended) return;
    const response = this.#response;
    if (response.headersSent) {
      for (const event of this.#unsent.clear()) response.write(event);
      response.end();
    } else if (status) answer(response, status, text);
    else askToRetry(response, text);
    const timer = setTimeout(() => response.destroy(), CLOSE_TIMEOUT);
    void this.gone.then(() => clearTimeout(timer));
    this.#stop();
  }

  #stop(): void {
    this.#ended = true;
    this.#unsent.clear();
    clearInterval(this.#heartbeat);
    void this.#visit.leave();
  }
}
