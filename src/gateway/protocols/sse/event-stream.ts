import type { ServerResponse } from 'node:http';
import type { ErrorCode } from '../../../core/errors/messaging-error.js';
import type { Admission, ClientTransport, ConnectionSlot, DisconnectReason } from '../../access/admission.js';
import { DISCONNECT_TEXT } from '../../access/admission.js';
import { useQueryToken } from '../../access/query.js';
import type { ClientError } from '../../client-error.js';
import type { ClientReceiver, Peer } from '../../session/client.js';
import { openPaused } from '../../session/paused-consumer.js';
import type { ClientSpec } from '../../session/session.js';
import { SendBuffer } from '../../transport/send-buffer.js';
import { CLOSE_TIMEOUT } from '../../transport/upgrades.js';
import { HEARTBEAT, isMessageEvent, messageEvent, noticeEvent } from './events.js';
import { askToRetry, beginStream, sendError } from './responses.js';

/** The HTTP status for each error that a retry would not fix. */
const STATUSES: Partial<Record<ErrorCode, number>> = {
  AUTH: 403,
  INVALID_CHANNEL: 400,
  INVALID_OPTION: 400,
  UNSUPPORTED: 400,
  OVERFLOW: 429,
};

/** Notices wait until the response has begun. The log has those beyond this many. */
const MAX_EARLY_NOTICES = 100;

/** One response of server-sent events, from the request until either end closes it. */
export class EventStream implements ClientTransport, Peer {
  readonly closed: Promise<void>;
  readonly #admission: Admission;
  readonly #response: ServerResponse;
  readonly #address: string;
  readonly #slot: ConnectionSlot;
  readonly #sendBuffer: SendBuffer<string>;
  readonly #earlyNotices: string[] = [];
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

  /** The response begins only when every subscription is open, so that the client's `open` event guarantees that. */
  async subscribe(patterns: readonly string[], from: ClientSpec['from']): Promise<void> {
    const response = this.#response;
    const { req: request } = response;
    useQueryToken(request);
    const session = await this.#slot.authenticate(request, this);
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
    const { heartbeat } = this.#admission.settings;
    this.#heartbeat = setInterval(() => this.#sendBuffer.size === 0 && this.#send(HEARTBEAT), heartbeat);
    for (const notice of this.#earlyNotices.splice(0)) this.#send(notice);
    for (const consumer of consumers) consumer.start();
  }

  notify(error: ClientError): void {
    if (this.#response.headersSent) this.#send(noticeEvent(error));
    else if (this.#earlyNotices.length < MAX_EARLY_NOTICES) this.#earlyNotices.push(noticeEvent(error));
  }

  cutOff(reason: string): void {
    if (this.#ended) return;
    this.#admission.logCutOff(this.#address, reason);
    this.#admission.extension.reporter.counts.dropped += [...this.#sendBuffer.clear()].filter(isMessageEvent).length;
    this.#stop();
    this.#response.destroy();
  }

  disconnect(reason: DisconnectReason): void {
    this.#end(DISCONNECT_TEXT[reason]);
  }

  #receiver(): ClientReceiver {
    return {
      deliver: (delivery) => {
        this.#send(messageEvent(delivery, this.#admission.extension));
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
    if (!this.#ended) this.#admission.logRefusal(this.#address, text);
    this.#end(text, status);
  }

  /** Ends the response. Without a `status`, it does so in a way that makes the client reconnect. */
  #end(text: string, status?: number): void {
    if (this.#ended) return;
    const response = this.#response;
    if (response.headersSent) {
      for (const event of this.#sendBuffer.clear()) response.write(event);
      response.end();
    } else if (status) sendError(response, status, text);
    else askToRetry(response, text);
    const timer = setTimeout(() => response.destroy(), CLOSE_TIMEOUT);
    void this.closed.then(() => clearTimeout(timer));
    this.#stop();
  }

  #stop(): void {
    this.#ended = true;
    this.#sendBuffer.clear();
    clearInterval(this.#heartbeat);
    void this.#slot.endSession();
  }
}
