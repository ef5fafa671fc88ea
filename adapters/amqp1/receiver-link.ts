import type { EventContext, Receiver, Session } from 'rhea';
import { deferred } from '../../src/core/adapter/index.js';
import { keepOutcomesApart, receiveUndecoded } from './client-internals.js';
import { BrokerError } from './errors.js';
import type { Socket } from './socket.js';

/** Where a link takes its messages from. */
export interface LinkSource {
  /** The link's name, which the broker takes as the subscription's. */
  readonly name?: string;
  readonly source: Readonly<Record<string, unknown>>;
  /** Closing the link would delete a subscription that must stay, so it is only detached. */
  readonly detachOnly?: boolean;
}

type LossListener = (cause: BrokerError) => void;

/** A receiving link that starts without credit. It has a session of its own, so that it cannot block other links. */
export class ReceiverLink {
  readonly link: Receiver;
  readonly #socket: Socket;
  readonly #session: Session;
  readonly #detachOnly: boolean;
  readonly #opened = deferred();
  readonly #closed = deferred();
  #onLost: LossListener | undefined;
  #closing = false;

  /** Rejects with a `BrokerError` if the broker refuses. `onLost` is called if the broker ends the link later. */
  static async open(socket: Socket, from: LinkSource, onLost?: LossListener): Promise<ReceiverLink> {
    const receiverLink = new ReceiverLink(socket, from, onLost);
    await socket.untilEnded(receiverLink.#opened.promise);
    return receiverLink;
  }

  private constructor(socket: Socket, { name, source, detachOnly = false }: LinkSource, onLost?: LossListener) {
    this.#socket = socket;
    this.#detachOnly = detachOnly;
    this.#session = socket.beginSession();
    receiveUndecoded(this.#session);
    keepOutcomesApart(this.#session);
    this.link = this.#session.open_receiver({ name, source, credit_window: 0, autoaccept: false } as never);
    this.link.on('receiver_open', () => {
      // The broker refuses a link with an attach that has no source, followed by a detach that says why.
      if (!this.link.source?.address) return;
      // Set here and not after `open` has resumed, because the attach and a detach may come in one read.
      this.#onLost = onLost;
      this.#opened.resolve();
    });
    this.link.on('receiver_close', () => {
      this.#detach();
      this.#onEnd(new BrokerError(this.link.error, 'the broker closed the link'));
      this.#session.close();
    });
    this.#session.on('session_close', ({ session }: EventContext) => {
      this.#onEnd(new BrokerError(session?.error, 'the broker ended the session'));
    });
  }

  /** Resolves when the broker has answered the detach, and so has processed all earlier settlements. */
  async close(): Promise<void> {
    this.#closing = true;
    if (this.#socket.ended.aborted) return;
    this.#detach();
    await this.#socket.untilEnded(this.#closed.promise).catch(() => {});
  }

  #detach(): void {
    if (this.#detachOnly) this.link.detach();
    else this.link.close();
  }

  #onEnd(cause: BrokerError): void {
    this.#opened.reject(cause);
    this.#closed.resolve();
    if (this.#closing) return;
    this.#closing = true;
    this.#onLost?.(cause);
  }
}
