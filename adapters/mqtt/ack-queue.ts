import type { IPublishPacket } from 'mqtt';
import { Fifo } from '../../src/core/adapter/index.js';
import type { ClientConnection } from './client-connection.js';

/** A message whose acknowledgement is owed. */
export interface PendingAck extends Pick<IPublishPacket, 'qos' | 'messageId'> {
  finished: boolean;
}

/** Sends one session's acknowledgements in the order of arrival, as MQTT demands, whatever order handlers finish in. */
export class AckQueue {
  readonly #session: ClientConnection;
  readonly #exact: boolean;
  readonly #owed = new Fifo<PendingAck>();

  /**
   * @param exact Whether the session is resumed after a loss. If so, a message is acknowledged only when it and all
   *   before it are finished. If not, nothing is delivered again, and an acknowledgement only makes room for the next
   *   message; each finished one then frees the oldest place, so that a slow handler cannot close the window.
   */
  constructor(session: ClientConnection, exact: boolean) {
    this.#session = session;
    this.#exact = exact;
  }

  /** How much of the broker's window is taken. */
  get owed(): number {
    return this.#owed.size;
  }

  owe({ qos, messageId }: IPublishPacket): PendingAck {
    const debt = { qos, messageId, finished: false };
    if (qos > 0) this.#owed.push(debt);
    return debt;
  }

  pay(debt: PendingAck): void {
    debt.finished = true;
    if (debt.qos === 0) return;
    if (!this.#exact) this.#session.acknowledge(this.#owed.shift() as PendingAck);
    else while (this.#owed.peek()?.finished) this.#session.acknowledge(this.#owed.shift() as PendingAck);
  }
}
