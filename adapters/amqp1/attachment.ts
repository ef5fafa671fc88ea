import type { EventContext, Receiver, Session } from 'rhea';
import { deferred } from '../../src/core/adapter/index.js';
import { receiveUndecoded } from './client.js';
import { BrokerError } from './failures.js';
import type { AmqpSocket } from './socket.js';

/** Where a link takes its messages from. */
export interface Origin {
  /** The link's name, which the broker takes as the subscription's. */
  readonly name?: string;
  readonly source: Readonly<Record<string, unknown>>;
  /** Closing the link would delete a subscription that must stay, so it is only detached. */
  readonly lasting?: boolean;
}

/** A receiving link without credit, on a session of its own so that it holds up no other. */
export class Attachment {
  readonly link: Receiver;
  /** Hears that the broker ended the link after it was open. */
  onLost: ((cause: BrokerError) => void) | undefined;
  readonly #socket: AmqpSocket;
  readonly #session: Session;
  readonly #lasting: boolean;
  readonly #opened = deferred();
  readonly #gone = deferred();
  #leaving = false;

  /** Rejects with a `BrokerError` if the broker refuses. */
  static async open(socket: AmqpSocket, origin: Origin, onLost?: Attachment['onLost']): Promise<Attachment> {
    const attachment = new Attachment(socket, origin);
    // Set before the caller resumes: the attach and the detach may come in one read.
    attachment.link.once('receiver_open', () => {
      if (attachment.#granted) attachment.onLost = onLost;
    });
    await socket.during(attachment.#opened.promise);
    return attachment;
  }

  private constructor(socket: AmqpSocket, { name, source, lasting = false }: Origin) {
    this.#socket = socket;
    this.#lasting = lasting;
    this.#session = socket.beginSession();
    receiveUndecoded(this.#session);
    this.link = this.#session.open_receiver({ name, source, credit_window: 0, autoaccept: false } as never);
    this.link.on('receiver_open', () => {
      if (this.#granted) this.#opened.resolve();
    });
    this.link.on('receiver_close', () => {
      this.#detach();
      this.#ended(new BrokerError(this.link.error, 'the broker closed the link'));
      this.#session.close();
    });
    this.#session.on('session_close', ({ session }: EventContext) => {
      this.#ended(new BrokerError(session?.error, 'the broker ended the session'));
    });
  }

  /** Resolves when the broker has seen all that came before. */
  async leave(): Promise<void> {
    this.#leaving = true;
    if (this.#socket.ended.aborted) return;
    this.#detach();
    await this.#socket.during(this.#gone.promise).catch(() => {});
  }

  /** A refusal is an attach without a source, and then a detach that says why. */
  get #granted(): boolean {
    return Boolean(this.link.source?.address);
  }

  #detach(): void {
    if (this.#lasting) this.link.detach();
    else this.link.close();
  }

  #ended(cause: BrokerError): void {
    this.#opened.reject(cause);
    this.#gone.resolve();
    if (this.#leaving) return;
    this.#leaving = true;
    this.onLost?.(cause);
  }
}
