import type { Channel, Message } from 'amqplib';
import { Roster } from '../../src/core/adapter/index.js';
import type { Socket } from './socket.js';

/** Settles the deliveries of one channel, with one cumulative acknowledgement per tick where that is safe. */
export class Acknowledgements {
  /** How many acknowledgements and requeues have been written. */
  written = 0;
  readonly #socket: Socket;
  readonly #channel: Channel;
  /** The tags of the unsettled deliveries, in the order of delivery. */
  readonly #unsettled = new Roster<number, number>();
  #finished: Message[] = [];
  #ended = false;

  constructor(socket: Socket, channel: Channel) {
    this.#socket = socket;
    this.#channel = channel;
    channel.on('close', () => this.end());
  }

  /** Every delivery must come through here, or a cumulative acknowledgement could settle it too early. */
  track(message: Message): void {
    this.#unsettled.set(message.fields.deliveryTag, message.fields.deliveryTag);
  }

  ack(message: Message): void {
    if (!this.#unsettled.delete(message.fields.deliveryTag)) return;
    if (this.#finished.push(message) === 1) setImmediate(() => this.flush());
  }

  requeue(message: Message): void {
    if (!this.#unsettled.delete(message.fields.deliveryTag) || !this.#open) return;
    this.written++;
    this.#channel.nack(message, false, true);
  }

  flush(): void {
    const finished = this.#finished;
    this.#finished = [];
    if (!this.#open) return;
    const oldestUnsettled = this.#unsettled.find() ?? Number.POSITIVE_INFINITY;
    let last: Message | undefined;
    for (const message of finished) {
      const tag = message.fields.deliveryTag;
      // Acknowledge it singly. Waiting for the older one would let one slow message use up the prefetch.
      if (tag > oldestUnsettled) this.#write(message, false);
      else if (!last || tag > last.fields.deliveryTag) last = message;
    }
    if (last) this.#write(last, true);
  }

  /** Makes every later `ack`, `requeue` and `flush` have no effect. */
  end(): void {
    this.#ended = true;
    this.#unsettled.clear();
  }

  #write(message: Message, cumulative: boolean): void {
    this.written++;
    this.#channel.ack(message, cumulative);
  }

  /** amqplib throws on a channel or connection that is closing. */
  get #open(): boolean {
    return !this.#ended && this.#socket.live;
  }
}
