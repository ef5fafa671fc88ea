import type { Channel, Message } from 'amqplib';
import { Roster } from '../../src/core/adapter/index.js';
import type { Socket } from './socket.js';

/** Settles the deliveries of one channel, with one cumulative acknowledgement per tick where that is safe. */
export class Acknowledgements {
  /** How many acknowledgements, requeues and rejections have been written. */
  written = 0;
  readonly #socket: Socket;
  readonly #channel: Channel;
  /** The unsettled deliveries by their tags, in the order of delivery. */
  readonly #unsettled = new Roster<number, Message>();
  #finished: Message[] = [];
  #ended = false;

  constructor(socket: Socket, channel: Channel) {
    this.#socket = socket;
    this.#channel = channel;
    channel.on('close', () => this.end());
  }

  get unsettled(): number {
    return this.#unsettled.size;
  }

  /** Every delivery must come through here, or a cumulative acknowledgement could settle it too early. */
  track(message: Message): void {
    this.#unsettled.set(message.fields.deliveryTag, message);
  }

  /** The unsettled deliveries whose tags are at most `tag`, oldest first. */
  unsettledUpTo(tag: number): Message[] {
    return this.#unsettled.toArray().filter(({ fields }) => fields.deliveryTag <= tag);
  }

  /** Like `requeue` and `reject`, it returns false if the message was settled before or the channel has closed. */
  ack(message: Message): boolean {
    if (!this.#unsettled.delete(message.fields.deliveryTag)) return false;
    if (this.#finished.push(message) === 1) setImmediate(() => this.flush());
    return true;
  }

  requeue(message: Message): boolean {
    return this.#refuse(message, true);
  }

  /** The queue's dead-letter exchange takes the message. Without one, the broker drops it. */
  reject(message: Message): boolean {
    return this.#refuse(message, false);
  }

  flush(): void {
    const finished = this.#finished;
    this.#finished = [];
    if (!this.#open) return;
    const oldestUnsettled = this.#unsettled.find()?.fields.deliveryTag ?? Number.POSITIVE_INFINITY;
    let last: Message | undefined;
    for (const message of finished) {
      const tag = message.fields.deliveryTag;
      // Acknowledge it singly. Waiting for the older one would let one slow message use up the prefetch.
      if (tag > oldestUnsettled) this.#write(message, false);
      else if (!last || tag > last.fields.deliveryTag) last = message;
    }
    if (last) this.#write(last, true);
  }

  /** Makes every later call have no effect. */
  end(): void {
    this.#ended = true;
    this.#unsettled.clear();
  }

  /** Written at once, so that it precedes any cumulative acknowledgement that would cover its tag. */
  #refuse(message: Message, requeue: boolean): boolean {
    if (!this.#unsettled.delete(message.fields.deliveryTag) || !this.#open) return false;
    this.written++;
    if (requeue) this.#channel.nack(message, false, true);
    else this.#channel.reject(message, false);
    return true;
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
