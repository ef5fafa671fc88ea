import type { ServerResponse } from 'node:http';
import type { ErrorCode } from '../../../core/errors/messaging-error.js';
import type { Admission, ClientTransport, ConnectionSlot, DisconnectReason } from '../../access/admission.js';
import { useQueryToken } from '../../access/query.js';
import type { ClientError } from '../../client-error.js';
import type { ClientReceiver } from '../../session/client.js';
import { openPaused } from '../../session/paused-consumer.js';
import type { ClientSpec } from '../../session/session.js';
import { SendBuffer } from '../../transport/send-buffer.js';
import { CLOSE_TIMEOUT } from '../../transport/upgrades.js';
import { HEARTBEAT, messageEvent, noticeEvent } from './events.js';
import { askToRetry, beginStream, respondWithError } from './responses.js';

/** The refusals that trying again would not cure. */
const STATUSES: Partial<Record<ErrorCode, number>> = {
  AUTH: 403,
  INVALID_CHANNEL: 400,
  INVALID_OPTION: 400,
  UNSUPPORTED: 400,
  OVERFLOW: 429,
};

/** One response of server-sent events, from the request until either end closes it. */
export class EventStream implements ClientTransport {
  readonly maxBodyBytes = Number.POSITIVE_INFINITY;
  readonly closed: Promise<void>;
  readonly #admission: Admission;
  readonly #response: ServerResponse;
  readonly #address: string;
  readonly #slot: ConnectionSlot;
  readonly #sendBuffer: SendBuffer<string>;
  #heartbeat: NodeJS.Timeout | undefined;
  #ended = false;

  constructor(admission: Admission, response: ServerResponse) {
    this.#admission = admission;
    this.#response = response;
    this.#address = response.req.socket.remoteAddress ?? 'a client';
    this.#sendBuffer = new SendBuffer(admission.settings, response, {
      write: (text) => response.write(text),
      cutOff: (reason) => this.cutOff(reason),
    });
    this.closed = new Promise<void>((resolve) => response.once('close', resolve)).then(() => this.#stop());
    this.#slot = admission.admit(this);
    // The application's limit on idle sockets is meant for its ordinary requests.
    response.setTimeout(0);
  }

  /** The response begins only when every subscription runs, so that `open` means what a resolved `subscribe` does. */
  async subscribe(patterns: readonly string[], from: ClientSpec['from']): Promise<void> {
    const response = this.#response;
    const { req: request } = response;
    useQueryToken(request);
    const session = await this.#slot.authenticate(request);
    if (!session) return this.#refuse(401, 'Not authenticated.');
    const position = request.headers['last-event-id']?.toString();
    const opening = patterns.map((pattern) =>
      openPaused(session, { role: 'subscriber', pattern, from, position }, this.#receiver()),
    );
    const consumers = await Promise.all(opening).catch(({ code, message }: ClientError) =>
      this.#refuse(STATUSES[code], message),
    );
    if (!consumers || this.#ended) return;
    beginStream(response);
    this.#heartbeat = setInterval(
      () => this.#sendBuffer.size === 0 && this.#send(HEARTBEAT),
      this.#admission.settings.heartbeat,
    );
    for (const consumer of consumers) consumer.start();
  }

  notify(error: ClientError): void {
    if (this.#response.headersSent) this.#send(noticeEvent(error));
  }

  cutOff(reason: string): void {
    if (this.#ended) return;
    this.#admission.extension.reporter.log('warn', `The gateway cut off the client at ${this.#address}: ${reason}.`);
    this.#stop();
    this.#response.destroy();
  }

  disconnect(reason: DisconnectReason): void {
    this.#end(reason === 'closing' ? 'The gateway is closing.' : 'The gateway has lost its broker.');
  }

  #receiver(): ClientReceiver {
    return {
      deliver: (delivery) => {
        this.#send(messageEvent(delivery, this.#admission.extension.codecs));
        delivery.settlement?.ack();
      },
      lost: (error) => {
        this.notify(error);
        this.#end(error.message);
      },
    };
  }

  #send(text: string): void {
    if (!this.#ended) this.#sendBuffer.push(text);
  }

  #refuse(status: number | undefined, text: string): void {
    if (!this.#ended) this.#admission.extension.reporter.log('info', `The gateway refused ${this.#address}: ${text}`);
    this.#end(text, status);
  }

  /** Without a status, the client is to come back. */
  #end(text: string, status?: number): void {
    if (this.#ended) return;
    const response = this.#response;
    if (response.headersSent) {
      for (const event of this.#sendBuffer.clear()) response.write(event);
      response.end();
    } else if (status) respondWithError(response, status, text);
    else askToRetry(response, text);
    const timer = setTimeout(() => response.destroy(), CLOSE_TIMEOUT);
    void this.closed.then(() => clearTimeout(timer));
    this.#stop();
  }

  #stop(): void {
    this.#ended = true;
    this.#sendBuffer.clear();
    clearInterval(this.#heartbeat);
    void this.#slot.leave();
  }
}
