import type { IPublishPacket } from 'mqtt';
import { Fifo } from '../../src/core/adapter/index.js';
import type { Socket } from './socket.js';

/** A received message that has not been acknowledged to the broker. */
export interface PendingAck extends Pick<IPublishPacket, 'qos' | 'messageId'> {
  finished: boolean;
}

/** Sends a connection's acknowledgements in order of arrival, as MQTT requires, whatever order handlers finish in. */
export class AckQueue {
  readonly #socket: Socket;
  readonly #resumable: boolean;
  readonly #pending = new Fifo<PendingAck>();

  /**
   * @param resumable Whether the session is resumed after a loss. If so, a message is acknowledged only when it and
   *   all before it are finished. If not, nothing is ever redelivered and an acknowledgement is only flow control, so
   *   finishing any message acknowledges the oldest one. One slow handler then cannot use up Receive Maximum.
   */
  constructor(socket: Socket, resumable: boolean) {
    this.#socket = socket;
    this.#resumable = resumable;
  }

  /** How many messages count against Receive Maximum. */
  get size(): number {
    return this.#pending.size;
  }

  track({ qos, messageId }: IPublishPacket): PendingAck {
    const pending = { qos, messageId, finished: false };
    if (qos > 0) this.#pending.push(pending);
    return pending;
  }

  ack(pending: PendingAck): void {
    pending.finished = true;
    if (pending.qos === 0) return;
    if (!this.#resumable) this.#socket.acknowledge(this.#pending.shift() as PendingAck);
    else while (this.#pending.peek()?.finished) this.#socket.acknowledge(this.#pending.shift() as PendingAck);
  }

  /** For a message that no handler will finish. A resumable session leaves it unacknowledged, to be redelivered. */
  discard(pending: PendingAck): void {
    if (!this.#resumable) this.ack(pending);
  }
}
