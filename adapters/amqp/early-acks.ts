import type { Message } from 'amqplib';
import { Mutex } from '../../src/core/async/mutex.js';
import type { Acknowledgements } from './acknowledgements.js';

/** A delivery is acknowledged after one to two of these. A client cannot learn the broker's `consumer_timeout`. */
const CHECK_INTERVAL = 250;

export interface EarlyAckOptions {
  readonly prefetch: number;
  readonly acknowledgements: Acknowledgements;
  /** Passes a message to the core. Call {@link EarlyAcks.settled} when the core has settled it. */
  deliver(message: Message): void;
  /** Replaces the broker's consumer by one with room for this many messages, and resolves to its tag. */
  resize(room: number): Promise<string | undefined>;
  lost(cause: unknown): void;
}

/**
 * Keeps the consumer of a private queue within `consumer_timeout`, which would close its channel and so delete
 * the queue. Such a queue has no other consumer to redeliver to, so an acknowledgement there only asks for another
 * message. Deliveries that stay unsettled are therefore acknowledged early, and the prefetch is lowered by as many.
 *
 * AMQP has no prefetch of zero, and cancelling would delete the queue too. So a consumer without room gets one message
 * more, which is requeued and comes again until there is room for it.
 */
export class EarlyAcks {
  /** How many times the extra message has been requeued. */
  requeued = 0;
  readonly #options: EarlyAckOptions;
  /** Messages beyond `prefetch`: that one message, and those that were on their way when the prefetch was lowered. */
  readonly #waiting: Message[] = [];
  #delivered = 0;
  /** How many are acknowledged at the broker, and not yet settled by the core. */
  #early = 0;
  #room: number;
  #consumerTag: string | undefined;
  #newestTag = 0;
  /** The newest delivery tag at the previous check. */
  #oldTag = 0;
  /** The message that was requeued had not been delivered before. */
  #requeuedNew = false;
  /** Set from the scheduling of a check until that check has finished. */
  #timer: ReturnType<typeof setTimeout> | undefined;
  readonly #checks = new Mutex();
  #delivering = false;
  #state: 'running' | 'stopping' | 'ended' = 'running';

  constructor(options: EarlyAckOptions) {
    this.#options = options;
    this.#room = options.prefetch;
  }

  get waiting(): number {
    return this.#waiting.length;
  }

  receive(message: Message): void {
    const { fields } = message;
    this.#newestTag = fields.deliveryTag;
    if (this.#requeuedNew) fields.redelivered = this.#requeuedNew = false;
    this.#schedule();
    if (this.#waiting.length > 0 || this.#delivered >= this.#options.prefetch) this.#waiting.push(message);
    else this.#deliver(message);
  }

  /** @param early The message had been acknowledged early. */
  settled(early: boolean): void {
    this.#delivered--;
    if (this.#waiting.length > 0) this.#deliverWaiting();
    // Without waiting for the timer, or the handlers would be idle until then.
    if (early && --this.#early === 0) void this.#checks.run(() => this.#check(0));
  }

  /** Requeues nothing from now on, since it would not come again to a cancelled consumer. */
  stop(): void {
    if (this.#state === 'running') this.#state = 'stopping';
  }

  end(): void {
    this.#state = 'ended';
    this.#waiting.length = 0;
    clearTimeout(this.#timer);
  }

  #deliver(message: Message): void {
    this.#delivered++;
    this.#options.deliver(message);
  }

  /** The core may settle a message while it is being delivered, which must not start a nested loop. */
  #deliverWaiting(): void {
    if (this.#delivering) return;
    this.#delivering = true;
    while (this.#waiting.length > 0 && this.#delivered < this.#options.prefetch) {
      this.#deliver(this.#waiting.shift() as Message);
    }
    this.#delivering = false;
  }

  #schedule(): void {
    if (this.#timer || this.#state === 'ended') return;
    this.#timer = setTimeout(() => this.#onTimer(), CHECK_INTERVAL).unref();
  }

  async #onTimer(): Promise<void> {
    const oldTag = this.#oldTag;
    this.#oldTag = this.#newestTag;
    await this.#checks.run(() => this.#check(oldTag));
    this.#timer = undefined;
    if (this.#delivered > 0 || this.#room !== this.#options.prefetch) this.#schedule();
  }

  /** Acknowledges the deliveries up to `oldTag`, and gives the broker's consumer the room that is left. */
  async #check(oldTag: number): Promise<void> {
    if (this.#state === 'ended') return;
    const { prefetch, acknowledgements, resize, lost } = this.#options;
    try {
      const extra = this.#extraMessage();
      if (extra && extra.fields.deliveryTag <= oldTag && this.#state === 'running') this.#requeue(extra);
      const old = acknowledgements.unsettledUpTo(oldTag).filter((message) => message !== extra);
      const room = Math.max(0, prefetch - this.#early - old.length);
      // First, or the broker would send another message for each one that is acknowledged.
      if (room !== this.#room) this.#consumerTag = await resize(room);
      this.#room = room;
      for (const message of old) if (acknowledgements.ack(message)) this.#early++;
    } catch (cause) {
      lost(cause);
    }
  }

  /** While it is unacknowledged the broker sends no other, so requeueing it keeps the order. */
  #extraMessage(): Message | undefined {
    const last = this.#waiting.at(-1);
    return this.#room === 0 && last?.fields.consumerTag === this.#consumerTag ? last : undefined;
  }

  #requeue(extra: Message): void {
    this.#waiting.pop();
    this.requeued++;
    this.#requeuedNew = !extra.fields.redelivered;
    this.#options.acknowledgements.requeue(extra);
  }
}
